# Time quantreg on the whole quantile process of a CSV file's first column, given its others.
#
#     Rscript benchmarks/peer_quantreg.R data.csv METHOD CELLS
#
# Prints the median time of up to five runs, then the first slope at each level k / CELLS.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
cells <- as.integer(arguments[3])
y <- data[[1]]
x <- cbind(1, as.matrix(data[-1]))
levels <- seq_len(cells - 1) / cells

# rq() cannot run "pfn" at several levels, so both methods are timed without its formula.
process <- switch(arguments[2],
  pfnb = function() rq.fit.pfnb(x, y, levels)$coefficients,
  pfn = function() sapply(levels, function(level) rq.fit.pfn(x, y, level)$coefficients)
)

set.seed(0)
times <- c()
while (length(times) < 5 && sum(times) < 5) {
  timing <- system.time(coefficients <- suppressWarnings(process()))
  times <- c(times, timing[["elapsed"]])
}
cat(median(times), coefficients[2, ], "\n")
