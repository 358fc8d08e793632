# Fills in figures.tsv for the formulas in its first column. Run `Rscript figures.R` in this folder.
# The figures that are there come from R 4.2.2 and lme4 1.1-31.
library(splines)
library(lme4)

whole <- read.csv("table.csv")
whole$c <- factor(whole$c, c("w", "x", "u", "v"))
whole$o <- factor(whole$o, c("U", "S", "T"), ordered = TRUE)
gaps <- whole
for (j in 1:7) gaps[c(j, 19 + 2 * j), c("y", "x", "z", "k", "f", "p", "c")[j]] <- NA

# The rows, the columns, and two sums that do not depend on the order of the columns.
figures <- function(terms, data) {
  frame <- model.frame(as.formula(paste("y ~", terms)), data, drop.unused.levels = TRUE)
  plain <- if ("o" %in% names(frame)) list(o = "contr.treatment")
  X <- model.matrix(attr(frame, "terms"), frame, contrasts.arg = plain)
  sums <- colSums(X * sin(as.numeric(rownames(X))))
  stopifnot(nrow(X) > 0, is.finite(sums))
  paste(nrow(X), ncol(X), signif(sum(sums), 9), signif(sum(abs(sums)), 9))
}

known <- read.delim("figures.tsv", quote = "")
for (name in c("whole", "gaps")) {
  known[[name]] <- sapply(known$terms, function(terms) {
    tryCatch(figures(terms, get(name)), error = function(e) "refused")
  })
}
write.table(known, "figures.tsv", quote = FALSE, sep = "\t", row.names = FALSE)
