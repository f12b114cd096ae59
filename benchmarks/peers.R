# Time one peer on one workload, calling it as a user does.
# Usage: Rscript peers.R WORK FOLDER COUNT PACKAGE..., where FOLDER holds table.csv and perhaps
# panel.csv. COUNT is the number of imputations, resamples or fits, for work that has no fixed one.
# Prints the elapsed seconds, without start-up or reading.

arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))
d <- read("table")
count <- as.integer(arguments[3])
for (package in c("survival", arguments[-(1:3)])) {
  suppressPackageStartupMessages(library(package, character.only = TRUE))
}

is_binary <- function(d) vapply(d, function(x) length(unique(na.omit(x))) == 2, TRUE)

cox_formula <- function(d) {
  paste("Surv(time, event) ~", paste(setdiff(names(d), c("time", "event")), collapse = " + "))
}

# Normal and logistic models, as skmi fits.
methods_for <- function(d) ifelse(colSums(is.na(d)) == 0, "", ifelse(is_binary(d), "logreg", "norm"))

with_factors <- function(d) {
  factors <- methods_for(d) == "logreg"
  d[factors] <- lapply(d[factors], factor)
  d
}

with_hazard <- function(d) {
  d$hazard <- nelsonaalen(d, time, event)
  with_factors(d)
}

mice_without <- function(d, m, unused, ...) {
  predictors <- make.predictorMatrix(d)
  predictors[, unused] <- 0
  mice(d, m, methods_for(d), predictors, maxit = 10, printFlag = FALSE, ...)
}

mice_cox <- function(m) {
  model <- cox_formula(d)
  summary(pool(with(mice_without(with_hazard(d), m, "time"), coxph(as.formula(model)))))
}

amelia_draws <- function() {
  d <- with_hazard(d)
  stopifnot(amelia(d, count, p2s = 0, idvars = "time", noms = names(Filter(is.factor, d)))$code == 1)
}

# Without knots the models are linear, as skmi's are.
areg_draws <- function() {
  d <- with_hazard(d)
  aregImpute(reformulate(setdiff(names(d), "time")), d, n.impute = count, nk = 0, pr = FALSE)
}

pool_fits <- function(tables, fit, model) {
  summary(pool(lapply(tables, function(table) fit(as.formula(model), data = table))))
}

smcfcs_pooled <- function(type, models, fit, cycles = 20) {
  imputed <- smcfcs(
    d, type, models, unname(methods_for(d)),
    m = count, numit = cycles, rjlimit = 5000
  )
  lapply(models, function(model) pool_fits(imputed$impDatasets, fit, model))
}

cause_formulas <- function() {
  covariates <- paste(setdiff(names(d), c("time", "status")), collapse = " + ")
  paste0("Surv(time, status == ", 1:2, ") ~ ", covariates)
}

mice_causes <- function() {
  for (cause in 1:2) {
    d$event <- as.integer(d$status == cause)
    d[paste0(c("event", "hazard"), cause)] <- list(d$event, nelsonaalen(d, time, event))
  }
  tables <- complete(mice_without(d[names(d) != "event"], count, c("time", "status")), "all")
  lapply(cause_formulas(), function(model) pool_fits(tables, coxph, model))
}

# One resample: impute and fit; fill the sample and the cohort as in use, without their outcomes
# and by models of the sample alone; and compare the concordance and the slope in the two.
optimism_once <- function(m = 10) {
  drawn <- d[sample(nrow(d), replace = TRUE), ]
  tables <- complete(mice_without(with_hazard(drawn), m, "time"), "all")
  fits <- lapply(tables, function(table) coxph(as.formula(cox_formula(d)), table, model = TRUE))
  both <- with_factors(rbind(drawn, d))
  original <- seq_len(nrow(both)) > nrow(d)
  filled <- complete(mice_without(both, m, c("time", "event"), ignore = original), "all")
  both$score <- rowMeans(mapply(predict, fits, filled))
  measures <- sapply(split(both, original), function(rows) {
    fit <- coxph(Surv(time, event) ~ score, rows)
    c(fit$concordance[["concordance"]], coef(fit))
  })
  measures[, 1] - measures[, 2]
}

# w belongs to the cluster. Unlike skmi, these models leave out the clusters' means.
mice_two_level <- function(cycles) {
  methods <- c(norm = "2l.pan", logreg = "2l.bin")[methods_for(d)]
  methods <- setNames(ifelse(is.na(methods), "", methods), names(d))
  methods[names(d) == "w"] <- "2lonly.norm"
  predictors <- make.predictorMatrix(d)
  predictors[names(d) != "site", "site"] <- -2
  mice(d, count, methods, predictors, maxit = cycles, printFlag = FALSE)
}

# 40 imputations have a burn-in of 1,000, so that fewer have their share of it.
jomo_draws <- function() {
  gaps <- setdiff(names(d)[colSums(is.na(d)) > 0], "w")
  known <- setdiff(names(d), c(gaps, "w", "site"))
  model <- paste(paste(gaps, collapse = " + "), "~", paste(c(known, "(1 | site)"), collapse = " + "))
  jomoImpute(
    with_factors(d),
    formula = list(as.formula(model), w ~ 1), n.burn = 25 * count, n.iter = 100, m = count,
    silent = TRUE
  )
}

# With k visits, an autoregression of order k - 1 is any Toeplitz matrix.
gls_fits <- function(structure) {
  d <- transform(na.omit(d), visit = factor(time), treat = factor(treat))
  d$position <- as.integer(d$visit)
  within <- ~ position | id
  correlation <- switch(sub("_heterogeneous", "", structure),
    unstructured = corSymm(form = within),
    ar1 = corAR1(form = within),
    compound_symmetry = corCompSymm(form = within),
    toeplitz = corARMA(form = within, p = nlevels(d$visit) - 1)
  )
  weights <- if (grepl("unstructured|heterogeneous", structure)) varIdent(form = ~ 1 | visit)
  for (i in seq_len(count)) fit <- summary(gls(fev ~ visit * (treat + base), d, correlation, weights))
  fit
}

score_impute <- function(m, ...) {
  d$arm <- factor(d$arm)
  columns <- col.headings(
    has.event = "event", time = "time", Id = "Id", arm = "arm", DCO.time = "DCO.time",
    to.impute = "to.impute"
  )
  d$to.impute <- as.logical(d$to.impute)
  ScoreImpute(data = d, col.control = columns, m = m, bootstrap.strata = d$arm, ...)
}

fixed_scores <- function(m) {
  score_impute(m, event.model = ~ Z1 + Z2 + Z3 + Z4 + Z5, NN.control = NN.options(5, 0.2))
}

norm2_draws <- function(m) {
  wide <- reshape(d, v.names = "fev", idvar = "id", timevar = "time", direction = "wide")
  for (arm in split(wide, wide$treat)) {
    start <- emNorm(as.matrix(arm[setdiff(names(arm), c("id", "treat"))]), prior = "jeffreys")
    mcmcNorm(start, iter = m, multicycle = 100)
  }
}

work <- list(
  pbc = function() mice_cox(50),
  cohort = function() mice_cox(10),
  compatible = function() {
    smcfcs(d, "coxph", cox_formula(d), unname(methods_for(d)), m = 5, numit = 10)
  },
  risk_score = function() {
    summary(ImputeStat(fixed_scores(50), method = "Cox", formula = ~ arm + Z1 + Z2 + Z3 + Z4 + Z5))
  },
  risk_score_4000 = function() fixed_scores(5),
  time_varying = function() {
    score_impute(
      5,
      event.model = ~ Z1 + ridge(W2, theta = 1), censor.model = ~ Z2 + ridge(W2, theta = 1),
      NN.control = NN.options(NN = 12, w.censoring = 0.2, min.subjects = 35),
      time.dep = MakeTimeDepScore(read("panel"), Id = "Id", time.start = "start", time.end = "stop")
    )
  },
  asthma = function() {
    imputed <- RefBasedMI(
      data = d, covar = base, depvar = fev, treatvar = treat, idvar = id, timevar = time,
      method = "J2R", reference = 2, M = 500
    )
    last <- imputed[imputed$time == max(d$time), ]
    summary(pool(with(as.mids(last), lm(fev ~ factor(treat) + base))))
  },
  asthma_parameters = function() norm2_draws(500),
  large_trial = function() norm2_draws(100),
  jackknife = function() {
    d <- transform(na.omit(d), visit = factor(time), treat = factor(treat))
    for (left_out in c(-1, unique(d$id))) {
      gls(
        fev ~ visit * (treat + base), d[d$id != left_out, ],
        corSymm(form = ~ as.integer(visit) | id), varIdent(form = ~ 1 | visit)
      )
    }
  },
  # This mincor keeps about 22 predictors a column, near the 20 that skmi selects.
  wide = function() {
    for (arm in split(d[names(d) != "arm"], d$arm)) {
      mice(arm, m = 5, maxit = 5, predictorMatrix = quickpred(arm, mincor = 0.2), printFlag = FALSE)
    }
  },
  amelia_pbc = amelia_draws,
  amelia_cohort = amelia_draws,
  areg_pbc = areg_draws,
  areg_cohort = areg_draws,
  smcfcs_linquad = function() smcfcs_pooled("lm", "y ~ z + x + I(x^2)", lm),
  smcfcs_lininter = function() smcfcs_pooled("lm", "y ~ x1 + x2 + x1:x2", lm),
  smcfcs_logisticquad = function() {
    smcfcs_pooled("logistic", "y ~ z + x + I(x^2)", function(f, data) glm(f, binomial, data))
  },
  smcfcs_coxquad = function() smcfcs_pooled("coxph", "Surv(t, d) ~ z + x + I(x^2)", coxph),
  mgus2_mice = mice_causes,
  mgus2_smcfcs = function() smcfcs_pooled("compet", cause_formulas(), coxph, cycles = 10),
  optimism = function() replicate(count, optimism_once()),
  brandsma_mice = function() mice_two_level(cycles = 5),
  brandsma_jomo = jomo_draws,
  studentratings = function() mice_two_level(cycles = 10)
)
if (startsWith(arguments[1], "mmrm_")) {
  work[[arguments[1]]] <- function() gls_fits(sub("mmrm_", "", arguments[1]))
}

set.seed(1)
invisible(capture.output(seconds <- system.time(work[[arguments[1]]]())[["elapsed"]]))
cat(seconds, "\n")
