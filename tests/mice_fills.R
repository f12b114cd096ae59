# The figures in mice_fills.csv: mice with its defaults on three public tables.
# Usage: Rscript tests/mice_fills.R FOLDER, which holds the tables as CSV files.
# For each incomplete column, the mean of its fills, or the share of each level among them; and the
# coefficients of one regression. Each has its Monte Carlo error.

suppressPackageStartupMessages(library(mice))
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE, na.strings = c("", "NA"))

report <- function(name, data, model, m) {
  imputed <- mice(data, m = m, maxit = 10, seed = 1, printFlag = FALSE)
  line <- function(what, each, error = NA) {
    cat(sprintf("%s,%s,%.6g,%.3g,%.4g\n", name, what, mean(each), sd(each) / sqrt(m), error))
  }
  for (column in names(data)[colSums(is.na(data)) > 0]) {
    fills <- imputed$imp[[column]]
    if (is.numeric(data[[column]])) line(column, colMeans(fills))
    for (level in levels(data[[column]])) line(paste0(column, "=", level), colMeans(fills == level))
  }
  fits <- with(imputed, lm(as.formula(model)))
  pooled <- summary(pool(fits))
  for (j in 2:nrow(pooled)) {
    line(paste0("~", pooled$term[j]), sapply(fits$analyses, function(f) coef(f)[j]), pooled$std.error[j])
  }
}

cat("table,what,estimate,mc_error,std_error\n")
report("nhanes2", read("nhanes2"), "chl ~ bmi", 400)
report("boys", read("boys"), "tv ~ age + hc", 40)
report("pbc", read("pbc")[-1], "bili ~ chol + copper + platelet + hepato", 100)
