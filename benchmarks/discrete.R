# For discrete.py: a trial's contrast at each visit, from GEE and from a mixed model with a random
# intercept that is integrated by adaptive quadrature. Counts give log ratios, and the others
# differences of population means.
arguments <- commandArgs(TRUE)
trial <- read.csv(arguments[1])
family <- arguments[2]
trial <- trial[order(trial$subject, trial$time), ]
trial$visit <- factor(trial$time)
count <- nlevels(trial$visit)
effects <- count + seq_len(count)

gee <- geepack::geeglm(
  y ~ 0 + visit + visit:group, if (family == "count") poisson else gaussian, trial,
  id = subject, corstr = "exchangeable"
)
if (family == "count") {
  mixed <- lme4::fixef(
    lme4::glmer(y ~ 0 + visit + visit:group + (1 | subject), trial, poisson, nAGQ = 15)
  )[effects]
} else {
  fit <- ordinal::clmm(
    ordered(y) ~ visit + visit:group + (1 | subject), data = trial, link = "probit", nAGQ = 25
  )
  deviation <- sqrt(1 + ordinal::VarCorr(fit)$subject[1])
  level <- function(linear) rowSums(pnorm(outer(linear, fit$alpha, "-") / deviation))
  control <- c(0, fit$beta[seq_len(count - 1)])
  mixed <- level(control + fit$beta[effects - 1]) - level(control)
}
found <- summary(gee)$coefficients[effects, ]
write.csv(data.frame(gee = found[, 1], error = found[, 2], mixed = mixed), stdout())
