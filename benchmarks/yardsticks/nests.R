# Daily nest survival in TMB, with standard errors: ~ NestAge + cover, and (1 | site) if there is one.
#
#   Rscript nests.R FILE.csv
#
# The file has RMark's columns, and dataset and horizon. Its data sets share a design, and so a tape.
# This prints JSON: the CPU seconds a data set, and each one's slope of cover and its standard error.
# Compiling, reading and tabulating are not timed. The quicker of two optimisers is the one reported.
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "template.R"))
load_template(script)

table <- read.csv(commandArgs(TRUE))
first <- table[table$dataset == 0, ]
is_random <- "site" %in% names(table)
# A lone fit tapes only the days that were observed.
days <- if (is_random) first$LastChecked - first$FirstFound else first$horizon
nest <- rep(seq_along(days), days)
day <- first$FirstFound[nest] + sequence(days) - 1
outcomes <- lapply(split(table, table$dataset), function(one) {
  end <- ifelse(one$Fate == 1, one$LastPresent, one$LastChecked)[nest]
  list(lived = as.numeric(day < end), last = as.numeric(day >= end & day < one$LastChecked[nest]),
       failed = as.numeric(one$Fate))
})
age <- first$AgeDay1[nest] + day - 1
data <- list(design = cbind(1, (age - mean(age)) / sd(age), first$cover[nest]), nest = nest - 1L,
             site = if (is_random) as.integer(factor(first$site))[nest] - 1L else 0L)
start <- list(x = c(3, 0, 0), log_sd = rep(-1, is_random), effect = numeric(is_random * (max(data$site) + 1)))

optimisers <- list(
  function(tape) nlminb(tape$par, tape$fn, tape$gr)$par,
  function(tape) optim(tape$par, tape$fn, tape$gr, method = "BFGS", control = list(fnscale = nrow(first) / 2, reltol = 1e-11))$par
)
runs <- lapply(optimisers, function(optimiser) {
  seconds <- sum(system.time({
    tape <- MakeADFun(c(data, outcomes[[1]]), start, random = if (is_random) "effect", DLL = "nests", silent = TRUE)
    fits <- sapply(outcomes, function(outcome) {
      tape$env$data[names(outcome)] <- outcome
      x <- optimiser(tape)
      c(x[3], sqrt(solve(optimHess(x, tape$fn, tape$gr))[3, 3]))
    })
  })[1:2])
  list(seconds = seconds / length(outcomes), fits = fits)
})
best <- runs[[which.min(sapply(runs, `[[`, "seconds"))]]
cat(sprintf('{"seconds": %g, "slope": [%s], "se": [%s]}\n', best$seconds, toString(best$fits[1, ]), toString(best$fits[2, ])))
