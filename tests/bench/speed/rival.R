# R's side: Rscript rival.R <work> <folder>. It prints what worker.py does, by the same rule for repeats.
suppressMessages({library(survival); library(survey)})
arguments <- commandArgs(TRUE)

read_table <- function(name) {
  files <- list.files(file.path(arguments[2], name), full.names = TRUE)
  columns <- lapply(files, function(f) readBin(f, if (endsWith(f, "int32")) "integer" else "double", file.size(f) / 4))
  list2DF(setNames(columns, tools::file_path_sans_ext(basename(files))))
}
peak <- function() {
  if (!file.exists("/proc/self/status")) return("NaN")
  as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
}

rows <- read_table("rows")
stratified <- any(rows$group > 0)
model <- function(left, extra = NULL, env = parent.frame()) reformulate(c(paste0("x", 1:10), extra), left, env = env)
counting <- quote(Surv(start, stop, event))
coefficients <- function(fit) list(coef(fit), sqrt(diag(vcov(fit))))
at_check_times <- function(time, ...) lapply(list(...), `[`, findInterval(c(10, 40, 100), time))
# PSU labels do not repeat across strata, so R is spared its slow check of that.
design <- function() svydesign(~psu, strata = ~stratum, weights = ~weight, data = rows, check.strata = FALSE)
if (arguments[1] == "replicates") by_row <- as.matrix(read_table("multipliers"))[rows$psu + 1, ]

work <- switch(arguments[1],
  cox = function() coefficients(svycoxph(model(counting, if (stratified) "strata(group)"), design())),
  km = function() {
    formula <- reformulate(if (stratified) "group" else "1", counting)
    fit <- survfit(formula, rows, weights = weight, cluster = psu, id = id, robust = TRUE)
    first <- seq_len(if (stratified) fit$strata[1] else length(fit$time))
    at_check_times(fit$time[first], fit$surv, fit$std.err * if (fit$logse) fit$surv else 1)
  },
  svykm = function() {
    fit <- svykm(Surv(stop, event) ~ 1, design(), se = TRUE)
    at_check_times(fit$time, -log(fit$surv), sqrt(fit$varlog))
  },
  replicates = function() {
    # Giving the degrees of freedom spares R a decomposition of the replicate weights.
    replicated <- svrepdesign(data = rows, repweights = by_row, weights = ~weight, type = "bootstrap",
                              combined.weights = FALSE, degf = ncol(by_row) - 1)
    coefficients(svycoxph(model(counting), replicated))
  },
  tt = function() coefficients(coxph(Surv(stop, event) ~ x1 + x2 + x3 + tt(x1), rows,
                                     tt = function(x, t, ...) x * log(t + 20))),
  small = function() coefficients(coxph(model(quote(Surv(stop, event))), rows))
)

before <- peak()
seconds <- c()
while (length(seconds) < 500 && sum(seconds) < if (length(seconds) != 1) 3 else 9) {
  begin <- Sys.time()
  values <- work()
  seconds <- c(seconds, as.numeric(Sys.time() - begin, units = "secs"))
  lists <- vapply(values, function(v) paste(sprintf("%.15g", v), collapse = ","), "")
  cat(sprintf('{"seconds": %g, "before": %s, "peak": %s, "values": [[%s], [%s]]}\n',
              min(seconds), before, peak(), lists[1], lists[2]))
  flush(stdout())
}
