# Times one mgcv fit for indicar.py: Rscript indicar.R bam|gamm FOLDER THREADS
# It prints "ready" once the data are loaded, then the seconds taken and the coefficient of sex.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
people <- read.csv(file.path(arguments[2], "people.csv"))
people <- transform(people, area = factor(area), group = factor(group))
edges <- read.csv(file.path(arguments[2], "edges.csv"))
ends <- factor(c(edges$area, edges$neighbor), levels(people$area))
neighbors <- split(match(c(edges$neighbor, edges$area), levels(people$area)), ends)
cat("ready\n")
flush(stdout())

began <- proc.time()[["elapsed"]]
fit <- if (arguments[1] == "bam") {
  bam(y ~ sex + group + s(t) + u + s(area, bs = "mrf", xt = list(nb = neighbors)),
    family = poisson, data = people, discrete = TRUE, nthreads = as.integer(arguments[3]))
} else {
  gamm(y ~ sex + group + s(t) + u, random = list(area = ~1),
    family = poisson, data = people, verbosePQL = FALSE)$gam
}
cat(proc.time()[["elapsed"]] - began, coef(fit)[["sex"]], "\n")
