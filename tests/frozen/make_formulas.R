# Fit formulas exactly as they are typed here, and evaluate expressions, for test_as_in_r.py.
# Usage: Rscript tests/frozen/make_formulas.R tests/frozen
library(survival)
library(splines)
folder <- commandArgs(TRUE)[1]

data <- read.csv(file.path(folder, "../../nphformula/datasets/veteran.csv"), stringsAsFactors = TRUE)
row <- seq_len(nrow(data))
data$gappy <- ifelse(row %% 7 == 0, NA, data$age)
data$site <- ifelse(row %% 11 == 0, NA, row %% 30)
M <- cbind(data$age, log(data$diagtime))

terms <- c(
  "karno:strata(celltype)", "karno*strata(celltype) + age", "strata(trt)/celltype",
  "celltype*strata(trt)", "karno:strata(trt, prior)", "(karno + age)*strata(trt) + strata(prior)",
  "ns(age, df = 4)", "splines::ns(age, 1)", "ns(age, knots = 60)",
  "ns(karno, knots = c(45, 60), Boundary.knots = c(30, 80))",
  "ns(karno, df = 3, Boundary.knots = c(30, 80))",
  "bs(age, knots = 60, Boundary.knots = c(30, 90))", "poly(karno, 2, raw = TRUE)",
  "cut(age, 3)", "cut(age, c(0, 50, 65, Inf))", "cut(karno, c(10, 50, 70, 99), right = F, include.lowest = T)",
  "cut(age, quantile(age, 0:4/4), include.lowest = TRUE)", "cut(age, seq(30, 90, by = 20), labels = FALSE)",
  "cut(age, c(0, 60, 99), labels = c('young', 'old'))",
  "relevel(celltype, ref = 'large')", "relevel(factor(prior), 2)", "relevel(as.factor(trt), '2')",
  "factor(trt, levels = 2:1, labels = c('test', 'standard'))", "factor(prior, labels = c('no', 'yes'))",
  "factor(celltype, c('large', 'adeno', 'squamous', 'smallcell'), c('l', 'a', 's', 's'))",
  "as.numeric(factor(celltype))", "as.numeric(age > 60)", "as.integer(age / 10)",
  "as.numeric(as.character(factor(karno)))", "rep(c(0, 1), c(69, 68))", "M + karno",
  "is.na(gappy) + ifelse(is.na(gappy), 0, gappy)", "I(gappy > 60)", "ifelse(gappy > 60, 1, 0)",
  "I(gappy > 60 | trt == 1)", "I(gappy > 60 & trt == 1)", "I(!gappy > 60)",
  "ifelse(trt == 1, gappy, age)", "ifelse(age > 70, NA, karno)", "pmin(gappy, karno, na.rm = TRUE)",
  "pmin(gappy, karno)", "ifelse(is.na(gappy), median(gappy, na.rm = TRUE), gappy)",
  "I(karno * !is.na(gappy))", "I(karno + trt %in% c(2, 61))", "karno + cluster(site)"
)
fit <- function(right) {
  model <- coxph(as.formula(paste("Surv(time, status) ~", right)), data,
                 control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
  list(levels = I(as.character(unlist(model$xlevels))), coef = I(unname(coef(model))), se = I(unname(sqrt(diag(model$var)))),
       loglik = model$loglik[2], rows = model$n)
}

# A spline in follow-up time, through tt().
in_time <- coxph(Surv(time, status) ~ karno + tt(karno), data, control = coxph.control(eps = 1e-11, toler.chol = 1e-13),
                 tt = function(x, t, ...) x * ns(t, knots = c(30, 90), Boundary.knots = c(5, 300)))

expressions <- c(
  "a + b %in% c(2, 5)", "a * b %in% 2:3", "-a %in% c(-2, 3)", "a^2 %in% c(4, 2)", "a %in% 1:2 + 1",
  "a %in% -1:2^2", "b * a %% 3", "b * a %/% 2", "-a %% 3", "a %% 3 %% 2", "a / b %% 2^2", "2^-a", "-a^2",
  "2^b^2 / 100", "a - b - 1", "a / b / 2", "!a > 2 & b > 2", "a + !b > 2", "a * !b - 2", "a > 2 | b > 2 & a < 0",
  "!a %in% 1:2", "(a > 2) == !b > 2", "-!a - 1", "a - -b %/% 2", "!!a", "a == 2L | TRUE & b == 1e0",
  "((a + b) %% 2)^2", "abs((a - b) %in% 1:2 * 3)"
)
values <- list(a = c(-3, 0, 1, 2, 3, 4, 7), b = c(2, 1, 5, 3, 2, 1, 3))
jsonlite::write_json(
  list(fits = sapply(terms, fit, simplify = FALSE), in_time = unname(coef(in_time)), columns = values,
       expressions = sapply(expressions, function(e) as.numeric(eval(str2lang(e), values)), simplify = FALSE)),
  file.path(folder, "formulas.json"), auto_unbox = TRUE, digits = 12
)
