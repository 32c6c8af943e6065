# R's side of multistate.py: Rscript multistate.R <work> <csv>. It prints its seconds, estimates and errors.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[2])
rows$event <- factor(rows$event, 0:max(rows$event))
rows$state <- factor(rows$state)
right <- paste0("x", 1:5)
coefficients <- function(fit) list(coef(fit), sqrt(diag(vcov(fit))))

work <- switch(arguments[1],
  shares = function() {
    fit <- survfit(Surv(start, stop, event) ~ 1, rows, weights = weight, id = id, istate = state)
    at <- findInterval(c(10, 40), fit$time)
    list(fit$pstate[at, ], fit$std.err[at, ])
  },
  cox = function() {
    formula <- reformulate(right, quote(Surv(start, stop, event)))
    coefficients(coxph(formula, rows, weights = weight, id = id, istate = state, ties = "breslow"))
  },
  fine_gray = function() {
    long <- finegray(reformulate(c(right, "id"), quote(Surv(stop, event))), rows, etype = "1")
    coefficients(coxph(reformulate(right, quote(Surv(fgstart, fgstop, fgstatus))), long, weights = fgwt, cluster = id))
  })
seconds <- system.time(values <- work())[["elapsed"]]
cat(seconds, sprintf("%.15g", unlist(values)))
