# Maximum likelihood with standard errors in TMB, for each data set of a file.
#
#   Rscript recapture.R multistate|robust FILE.csv [OCCASIONS IN EACH PERIOD]
#
# The file has the columns dataset, ch and freq, with digits for states. It prints CSV: the CPU
# seconds a data set, and each one's -2 log L, survival and its standard error. Compiling, reading
# and tabulating the data are not timed. The quickest of three optimisers is the one reported.
suppressMessages(library(TMB))
words <- commandArgs(TRUE)
template <- sub("\\.R$", ".cpp", sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
build <- file.path(dirname(tempdir()), paste0("tmb-", tools::md5sum(template)), "recapture")
if (!file.exists(dynlib(build))) {
  dir.create(dirname(build), showWarnings = FALSE)
  file.copy(template, paste0(build, ".cpp"))
  command <- sprintf("TMB::compile('%s.cpp', '-O2 -march=native', framework = 'TMBad')", build)
  stopifnot(system2("Rscript", c("-e", shQuote(command)), stdout = FALSE, stderr = FALSE) == 0)
}
dyn.load(dynlib(build))

prepared <- function(rows) {
  marks <- do.call(rbind, lapply(strsplit(rows$ch, ""), as.integer))
  data <- list(model = words[1])
  if (words[1] == "robust") {
    data$occasions <- as.numeric(words[-(1:2)])
    times <- t(rowsum(t(marks), rep(seq_along(data$occasions), data$occasions)))
    marks <- (times > 0) + 0L
    data[c("caught", "captures")] <- list(colSums(marks * rows$freq), colSums(times * rows$freq))
  }
  text <- apply(marks, 1, paste, collapse = "")
  data$history <- marks[!duplicated(text), ]
  data$first <- max.col(data$history > 0, "first") - 1L
  data$freq <- as.numeric(rowsum(rows$freq, text, reorder = FALSE))
  data$text <- unique(text)
  data
}
table <- read.csv(words[2], colClasses = c(ch = "character"))
sets <- lapply(split(table, table$dataset), prepared)
start <- function(data) {
  states <- max(data$history)
  if (words[1] == "multistate") c(1, 0, rep(-1, states * (states - 1)))
  else c(1, -1, -1, rep(0, length(data$caught)), log(data$caught / 4))
}
taped <- function(data) {
  MakeADFun(data[names(data) != "text"], list(x = start(data)), DLL = "recapture", silent = TRUE)
}

# A robust design has so few histories of periods that one tape can hold them all.
shared <- if (words[1] == "robust") prepared(table)
tape_for <- function(data, whole) {
  if (is.null(whole)) return(taped(data))
  whole$env$data$freq <- replace(numeric(length(shared$text)), match(data$text, shared$text), data$freq)
  whole$env$data[c("caught", "captures")] <- data[c("caught", "captures")]
  whole
}
optimisers <- list(
  function(tape, x) nlminb(x, tape$fn, tape$gr)$par,
  function(tape, x) nlminb(x, tape$fn, tape$gr, tape$he)$par,
  function(tape, x) optim(x, tape$fn, tape$gr, method = "BFGS", control = list(fnscale = 200, reltol = 1e-11))$par
)
runs <- lapply(seq_along(optimisers), function(i) {
  # The tape of a Hessian does not follow new data.
  whole <- if (!is.null(shared) && i != 2) taped(shared)
  seconds <- sum(system.time(fits <- sapply(sets, function(data) {
    tape <- tape_for(data, whole)
    x <- optimisers[[i]](tape, start(data))
    se <- sqrt(diag(solve(if (i == 2) tape$he(x) else optimHess(x, tape$fn, tape$gr))))
    c(twice = 2 * tape$fn(x), survival = plogis(x[[1]]), se = dlogis(x[[1]]) * se[[1]])
  }))[1:2])
  data.frame(seconds = seconds / length(sets), optimiser = i, t(fits))
})
write.csv(runs[[which.min(sapply(runs, function(run) run$seconds[1]))]], row.names = FALSE)
