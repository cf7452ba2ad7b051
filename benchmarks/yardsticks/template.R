# Load the TMB template that shares the running script's name. It is compiled once, untimed.
suppressMessages(library(TMB))
load_template <- function(script) {
  template <- sub("\\.R$", ".cpp", script)
  name <- sub("\\.R$", "", basename(script))
  build <- file.path(dirname(tempdir()), paste0("tmb-", tools::md5sum(template)), name)
  if (!file.exists(dynlib(build))) {
    dir.create(dirname(build), showWarnings = FALSE)
    file.copy(template, paste0(build, ".cpp"))
    command <- sprintf("TMB::compile('%s.cpp', '-O2 -march=native', framework = 'TMBad')", build)
    stopifnot(system2("Rscript", c("-e", shQuote(command)), stdout = FALSE, stderr = FALSE) == 0)
  }
  dyn.load(dynlib(build))
}
