# Maximum likelihood with standard errors in TMB, for each data set of a file.
#
#   Rscript recapture.R multistate|robust histories|tallies FILE.csv [OCCASIONS IN EACH PERIOD]
#
# "histories" tapes the distinct histories of each data set. "tallies" cuts them down to what the
# likelihood needs, so that one tape serves all: a robust design's histories of periods, or the
# pieces of a multistate history from one capture to the next.
#
# The file has the columns dataset, ch and freq, with digits for states. This prints CSV: the CPU
# seconds a data set, and each one's -2 log L, survival and its standard error. Compiling, reading
# and tabulating are not timed. The quickest of three optimisers is the one reported.
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "template.R"))
load_template(script)
words <- commandArgs(TRUE)

prepared <- function(rows) {
  marks <- do.call(rbind, lapply(strsplit(rows$ch, ""), as.integer))
  data <- list(model = words[1])
  if (words[1] == "robust") {
    data$occasions <- as.numeric(words[-(1:3)])
    times <- t(rowsum(t(marks), rep(seq_along(data$occasions), data$occasions)))
    marks <- (times > 0) + 0L
    data[c("caught", "captures")] <- list(colSums(marks * rows$freq), colSums(times * rows$freq))
  }
  first <- max.col(marks > 0, "first")
  last <- rep(ncol(marks), nrow(marks))
  freq <- rows$freq
  if (words[1] == "multistate" && words[2] == "tallies") {
    # With constant rates, a piece is the same wherever it starts.
    caught <- which(t(marks) > 0, arr.ind = TRUE)
    row <- caught[, 2]
    is_last <- c(diff(row) > 0, TRUE)
    last <- ifelse(is_last, ncol(marks), c(caught[-1, 1], 0L)) - caught[, 1] + 1L
    state <- marks[caught[, 2:1]]
    marks <- matrix(0L, length(row), ncol(marks))
    marks[cbind(seq_along(row), last)] <- ifelse(is_last, 0L, c(state[-1], 0L))
    marks[, 1] <- state
    first <- rep(1L, length(row))
    freq <- freq[row]
  }
  text <- if (words[2] == "tallies") paste(do.call(paste0, data.frame(marks)), last) else rows$ch
  kept <- !duplicated(text)
  data[c("history", "first", "end")] <- list(marks[kept, ], first[kept] - 1L, last[kept])
  data$freq <- as.numeric(rowsum(freq, text, reorder = FALSE))
  data$text <- unique(text)
  data
}
table <- read.csv(words[3], colClasses = c(ch = "character"))
sets <- lapply(split(table, table$dataset), prepared)
start <- function(data) {
  states <- max(data$history)
  if (words[1] == "multistate") c(1, 0, rep(-1, states * (states - 1)))
  else c(1, -1, -1, rep(0, length(data$caught)), log(data$caught / 4))
}
taped <- function(data) {
  MakeADFun(data[names(data) != "text"], list(x = start(data)), DLL = "recapture", silent = TRUE)
}

shared <- if (words[2] == "tallies") prepared(table)
tape_for <- function(data, whole) {
  if (is.null(whole)) return(taped(data))
  whole$env$data$freq <- replace(numeric(length(shared$text)), match(data$text, shared$text), data$freq)
  if (words[1] == "robust") whole$env$data[c("caught", "captures")] <- data[c("caught", "captures")]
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
