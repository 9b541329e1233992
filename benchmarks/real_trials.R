# Usage: Rscript real_trials.R mmrm|lme4 rows.csv varying constant by answers.csv
# The arm that sorts first is the control. `by` is a covariate to compare the arms within, or "".
arguments <- as.list(commandArgs(TRUE))
names(arguments) <- c("package", "rows", "varying", "constant", "by", "answers")
suppressMessages({library(arguments$package, character.only = TRUE); library(emmeans)})
set.seed(1)  # Dunnett's integral is random
rows <- read.csv(arguments$rows, stringsAsFactors = TRUE)
rows$subject <- factor(rows$subject)
rows$visit <- factor(rows$time)
by <- setdiff(arguments$by, "")
model <- function(time, random) {
  terms <- c(sprintf("(%s) * %s", arguments$varying, time), setdiff(arguments$constant, ""), random)
  reformulate(terms, "value")
}
answer <- function(quantity, grid, ...) {
  found <- summary(grid, infer = TRUE, ...)
  ends <- found[attr(found, "clNames")]
  data.frame(
    quantity, arm = sub(" - .*", "", found[[1]]), by = if (length(by)) found[[by]] else "",
    time = if (is.null(found$visit)) NA else found$visit, estimate = found[[attr(found, "estName")]],
    standard_error = found$SE, width = ends[[2]] - ends[[1]], p_value = found$p.value
  )
}
against_control <- function(grid) contrast(grid, "trt.vs.ctrl", adjust = "none", parens = NA)

if (arguments$package == "mmrm") {
  formula <- model("visit", "us(visit | subject)")
  fit <- mmrm(formula, rows)
  sandwich <- mmrm(formula, rows, vcov = "Empirical-Bias-Reduced", start = fit$theta_est)
  means_of <- function(fit, data) emmeans(fit, "arm", c("visit", by), weights = "proportional", data = data)
  # By default, emmeans averages covariates over rows, so subjects who drop out count for less.
  subjects <- merge(rows[!duplicated(rows$subject), names(rows) != "visit"], unique(rows["visit"]))
  means <- means_of(fit, subjects)
  robust <- means_of(sandwich, subjects)
  answers <- rbind(
    answer("contrasts", against_control(means)),
    answer("contrasts by sandwich", against_control(robust)),
    if (nlevels(rows$arm) > 2) answer("Dunnett", against_control(means), adjust = "mvt"),
    answer("means", means), answer("means by sandwich", robust),
    answer("means over rows", means_of(fit, rows))
  )
} else {
  fit <- lmer(model("time", "(time | subject)"), rows, control = lmerControl("bobyqa"))
  slopes <- emtrends(fit, "arm", var = "time", weights = "proportional", lmer.df = "satterthwaite")
  # The same random lines about a free mean, and the least-squares slope through that mean.
  scheduled <- nlevels(rows$visit) <= 60
  times <- if (scheduled) sort(unique(rows$time)) else 0:8
  curved <- update(fit, model(if (scheduled) "factor(time)" else "splines::ns(time, 6)", "(time | subject)"))
  means <- emmeans(curved, "time", "arm", at = list(time = times), weights = "proportional", lmer.df = "satterthwaite")
  through <- contrast(means, list(slope = (times - mean(times)) / sum((times - mean(times))^2)))
  through <- emmeans(through, "arm")
  answers <- rbind(
    answer("slopes", slopes), answer("contrasts of slopes", against_control(slopes)),
    answer("slopes of a free mean", through),
    answer("contrasts of slopes of a free mean", against_control(through))
  )
}
write.csv(answers, arguments$answers, row.names = FALSE)
