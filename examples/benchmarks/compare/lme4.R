# Arguments: a file of doubles, column by column; the number of rows; a formula; the columns' names.
suppressMessages(library(lme4))
given <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(given[2])
columns <- given[-(1:3)]
data <- as.data.frame(matrix(readBin(given[1], "double", rows * length(columns)), rows))
names(data) <- columns
data[c("g", "a")] <- lapply(data[c("g", "a")], as.integer)

# Its quickest setting that we found: rows sorted beforehand, and no check of the derivatives.
data <- data[order(data$g), ]
quick <- lmerControl(calc.derivs = FALSE)

invisible(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))  # loads what a fit needs
seconds <- system.time(fit <- lmer(as.formula(given[3]), data, control = quick))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, logLik(fit) / rows, sigma(fit)^2, fixef(fit))))
