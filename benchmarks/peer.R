# Prints the last period's risk under never and always treating, and the seconds that those took.
# Its arguments are the wide table that peer.py writes, a seed, the covariates and the learners.
suppressMessages(library(lmtp))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
set.seed(as.integer(arguments[2]))

# SuperLearner's own wrapper grows a thousand trees with no early stopping, and predates xgboost 3.
boosted <- function(Y, X, newX, ...) {
  settings <- list(objective = "reg:logistic", max_depth = 3, eta = 0.1, lambda = 10, max_bin = 64, nthread = 1)
  trees <- xgboost::xgb.train(settings, xgboost::xgb.DMatrix(as.matrix(X), label = Y, nthread = 1), nrounds = 60)
  fit <- structure(list(trees = trees), class = "boosted")
  list(pred = predict(fit, newX), fit = fit)
}
predict.boosted <- function(object, newdata, ...) predict(object$trees, as.matrix(newdata))

periods <- seq_along(grep("^treated_", names(data)))
covariates <- strsplit(arguments[3], ",")[[1]]
learners <- strsplit(arguments[4], ",")[[1]]
start <- proc.time()
for (policy in list(static_binary_off, static_binary_on)) {
  fit <- suppressWarnings(lmtp_tmle(
    data, paste0("treated_", periods), paste0("event_", periods), baseline = c("age", "sex"),
    time_vary = lapply(periods, function(t) paste0(covariates, "_", t)),
    cens = paste0("observed_", periods), shift = policy, mtp = FALSE, outcome_type = "survival", k = 3,
    learners_outcome = learners, learners_trt = learners, folds = 2,
    control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2, .discrete = FALSE)
  ))
  cat(1 - fit$estimate@x, "\n")
}
cat((proc.time() - start)[["elapsed"]], "\n")
