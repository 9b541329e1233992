# Usage: Rscript lme4.R rows.csv repeats [targets.csv]
# Prints the median seconds of a fit, and the mean squared error at the targets.
suppressMessages({library(lme4); library(splines)})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
seconds <- numeric(as.integer(arguments[2]))
for (k in seq_along(seconds)) {
  seconds[k] <- system.time(
    model <- lmer(value ~ ns(time, 4) + (ns(time, 2) | subject), rows)
  )[["elapsed"]]
}
error <- NaN
if (length(arguments) > 2) {
  targets <- read.csv(arguments[3])
  error <- mean((predict(model, targets) - targets$value)^2)
}
cat(median(seconds), error, "\n")
