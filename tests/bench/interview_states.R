# R's side of interview_states.py: Rscript interview_states.R <csv>. It prints its CPU seconds.
suppressMessages(library(msm))
seen <- read.csv(commandArgs(TRUE)[1])
seen$t <- (seen$age - 70) / 10
allowed <- rbind(c(0, 0.1, 0.1), c(0.1, 0, 0.1), 0)
spent <- system.time(fit <- msm(
  state ~ age, subject = id, data = seen, qmatrix = allowed, gen.inits = TRUE, deathexact = 3,
  covariates = ~ t + sex + education, control = list(fnscale = nrow(seen), maxit = 1000)))
stopifnot(fit$opt$convergence == 0)
cat(spent[["user.self"]] + spent[["sys.self"]])
