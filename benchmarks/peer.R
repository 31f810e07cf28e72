# One timed call of an R solver. Arguments: solver, folder, n, tolerance, repeats, then one rho or a path.
# Reads <folder>/C.bin and, if present, the n x n penalty R.bin; writes X.bin; prints the seconds.
arguments <- commandArgs(trailingOnly = TRUE)
solver <- arguments[1]
file <- function(name) file.path(arguments[2], name)
n <- as.integer(arguments[3])
tolerance <- as.numeric(arguments[4])
rhos <- as.numeric(arguments[-(1:5)])
read <- function(name) matrix(readBin(file(name), "double", n * n), n)
C <- read("C.bin")
rho <- if (file.exists(file("R.bin"))) read("R.bin") else rhos
library(solver, character.only = TRUE)

call <- if (length(rhos) > 1) {
  switch(solver,
    glasso = function() glassopath(C, rev(rhos), thr = tolerance, trace = 0)$wi[, , length(rhos):1],
    QUIC = function() QUIC(C, 1, path = rhos, tol = tolerance, msg = 0)$X
  )
} else {
  switch(solver,
    glassoFast = function() glassoFast(C, rho, thr = tolerance)$wi,
    glasso = function() glasso(C, rho, thr = tolerance)$wi,
    QUIC = function() QUIC(C, rho, tol = tolerance, msg = 0)$X
  )
}
times <- c()
while (length(times) < as.integer(arguments[5]) && sum(times) < 2) {
  times <- c(times, system.time(X <- call())[["elapsed"]])
}
writeBin(as.double(X), file("X.bin"))
cat("\n", min(times), "\n")
