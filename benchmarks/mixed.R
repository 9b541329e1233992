# Usage: Rscript mixed.R lme4|nlme rows.csv repeats [targets.csv]
# Prints the median seconds of a fit, and the mean squared error at the targets.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
suppressMessages({library(package, character.only = TRUE); library(splines)})
rows <- read.csv(arguments[2])
shape <- ns(rows$time, 4)
with_shape <- function(table) cbind(table, setNames(data.frame(predict(shape, table$time)), paste0("s", 1:4)))
rows <- with_shape(rows)

fit <- list(
  lme4 = function() lmer(
    value ~ s1 + s2 + s3 + s4 + (ns(time, 2) | subject), rows,
    control = lmerControl(check.nobs.vs.nRE = "ignore")  # which a sparse lab would fail
  ),
  nlme = function() lme(
    value ~ s1 + s2 + s3 + s4, rows, ~ 1 | subject,
    correlation = corExp(form = ~ time | subject, nugget = TRUE),
    control = lmeControl(returnObject = TRUE, apVar = FALSE)
  )
)[[package]]
seconds <- numeric(as.integer(arguments[3]))
for (k in seq_along(seconds)) seconds[k] <- system.time(model <- fit())[["elapsed"]]

# nlme's predict leaves out the serial term, so its best linear prediction is added here.
serial_part <- function(targets) {
  found <- coef(model$modelStruct$corStruct, unconstrained = FALSE)
  between <- function(a, b) (1 - found[["nugget"]]) * exp(-abs(outer(a, b, "-")) / found[["range"]])
  left <- split(data.frame(time = rows$time, value = residuals(model)), rows$subject)
  mapply(function(subject, time) {
    own <- left[[as.character(subject)]]
    within <- between(own$time, own$time) + diag(found[["nugget"]], nrow(own))
    drop(between(time, own$time) %*% solve(within, own$value))
  }, targets$subject, targets$time)
}
error <- NaN
if (length(arguments) > 3) {
  targets <- with_shape(read.csv(arguments[4]))
  predicted <- predict(model, targets) + if (package == "nlme") serial_part(targets) else 0
  error <- mean((predicted - targets$value)^2)
}
cat(median(seconds), error, "\n")
