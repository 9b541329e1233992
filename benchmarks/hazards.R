# Log hazard ratios from survival and mgcv, for hazards.py. The argument is its folder.
suppressMessages({library(survival); library(mgcv)})
folder <- commandArgs(TRUE)[1]
d <- read.csv(file.path(folder, "subjects.csv"))
values <- seq(-2, 2, 0.5)
times <- seq(0.5, 5, 0.5)

contrast <- function(name, fit, new, old) {
  x <- predict(fit, new, type = "lpmatrix") - predict(fit, old, type = "lpmatrix")
  data.frame(name, estimate = drop(x %*% coef(fit)), error = sqrt(rowSums(x %*% vcov(fit) * x)))
}

cox <- coxph(Surv(event_time, event) ~ level + arm, d)
curved <- gam(event_time ~ s(level) + arm, cox.ph(), d, weights = event, method = "REML")
long <- survSplit(Surv(event_time, event) ~ level + arm, d, cut = seq(0.25, 6, 0.25))
long$t <- floor(long$tstart * 4) / 4 + 0.125
changing <- bam(event ~ s(t) + s(t, by = level) + s(t, by = arm), poisson(), long,
                offset = log(event_time - tstart), discrete = TRUE)
none <- data.frame(t = times, level = 0, arm = 0)

write.csv(rbind(
  data.frame(name = "linear", estimate = coef(cox), error = sqrt(diag(vcov(cox)))),
  data.frame(name = "zph", estimate = cox.zph(cox)$table[1:2, "p"], error = NA),
  contrast("by_value", curved, data.frame(level = values, arm = 0),
           data.frame(level = 0 * values, arm = 0)),
  contrast("value_by_time", changing, transform(none, level = 1), none),
  contrast("arm_by_time", changing, transform(none, arm = 1), none)
), file.path(folder, "peer.csv"), row.names = FALSE)
