# The last visit's contrast from an MMRM with an unstructured covariance, for real_trials.py.
# Usage: Rscript gls.R table.csv. The first level of `arm` is the reference.
library(nlme)
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
rows$visit <- factor(rows$time)
rows$place <- as.integer(rows$visit)
terms <- if ("base" %in% names(rows)) "0 + visit + visit:(arm + base)" else "0 + visit + visit:arm"
fit <- gls(as.formula(paste("value ~", terms)), rows, corSymm(form = ~ place | subject),
           varIdent(form = ~ 1 | visit), control = glsControl(500, 500, opt = "optim"))
table <- summary(fit)$tTable
print(table[startsWith(rownames(table), paste0("visit", max(rows$time), ":arm")), 1:2, drop = FALSE])
