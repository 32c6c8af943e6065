# Time svyby on the rows in a CSV file. Print the seconds, the means and their standard errors.
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = rows)
seconds <- system.time(found <- svyby(~y, ~domain, design, svymean))[["elapsed"]]
cat(format(c(seconds, coef(found), SE(found)), digits = 15))
