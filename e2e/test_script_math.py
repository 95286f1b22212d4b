"""The script language's maths agrees with NumPy, SciPy and statsmodels on seeded random input."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, interpolate, linalg, optimize, stats
from statsmodels.tsa import stattools
from statsmodels.tsa.seasonal import STL

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def with_nulls(rng, values):
    return np.where(rng.random(len(values)) < 0.1, np.nan, values)


def present(values):
    return values[~np.isnan(values)]


def cells(matrix):
    """The client returns a matrix as its cells and its two sets of labels."""
    return matrix[0]


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(np.asarray(actual, dtype=float), expected, rtol=tolerance, atol=tolerance)


def test_elementwise_functions_match_numpy(ddb, rng):
    # Long enough to be split over the cores.
    x = with_nulls(rng, rng.normal(0, 2, 150_000))
    ddb.upload({"x": x})
    alike = "abs sign sqrt cbrt square reciprocal exp exp2 expm1 log log2 log10 log1p floor ceil deg2rad rad2deg"
    oracles = {f"{name}(x)": getattr(np, name)(x) for name in [*alike.split(), "sin", "cos", "tan", "sinh", "tanh"]}
    oracles |= {f"a{name}(x)": getattr(np, "arc" + name)(x) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]}
    oracles |= {"pow(x, 3)": x**3, "pow(2, x)": 2**x, "clip(x, -1, 2)": x.clip(-1, 2), "round(x, 3)": x.round(3)}
    for script, expected in oracles.items():
        close(ddb.run(script), expected)


LAWS = {
    "Beta(0.4, 7.5": stats.beta(0.4, 7.5),
    "Binomial(400, 0.3": stats.binom(400, 0.3),
    "ChiSquare(4.5": stats.chi2(4.5),
    "Exp(2.5": stats.expon(scale=2.5),
    "F(3, 2000": stats.f(3, 2000),
    "Gamma(3000, 0.5": stats.gamma(3000, scale=0.5),
    "Logistic(1, 3": stats.logistic(1, 3),
    "Normal(-2, 3": stats.norm(-2, 3),
    "Poisson(55": stats.poisson(55),
    "Student(2.5": stats.t(2.5),
    "Student(10000000": stats.t(1e7),
    "Uniform(-1, 4": stats.uniform(-1, 5),
    "Weibull(1.7, 2": stats.weibull_min(1.7, scale=2),
}


@pytest.mark.parametrize("name", LAWS)
def test_distributions_match_scipy(ddb, rng, name):
    law = LAWS[name]
    p = np.append(with_nulls(rng, rng.random(60)), [1e-9, 1 - 1e-9])
    ddb.upload({"p": p, "x": law.ppf(p)})
    np.testing.assert_allclose(ddb.run(f"cdf{name}, x)"), law.cdf(law.ppf(p)), rtol=1e-8)
    np.testing.assert_allclose(ddb.run(f"inv{name}, p)"), law.ppf(p), rtol=1e-7)
    if name.startswith(("ChiSquare", "F", "Normal")):
        close(ddb.run(f"pdf{name}, x)"), law.pdf(law.ppf(p)))
    sample = ddb.run(f"setRandomSeed(1); rand{name}, 4000)")
    quartiles = law.ppf([0.25, 0.5, 0.75])
    close([(sample <= quartile).mean() for quartile in quartiles], law.cdf(quartiles), 0.03)


@pytest.mark.parametrize("shape", [(6, 6), (9, 4), (3, 7), (1, 1)])
def test_factorisations_match_scipy(ddb, rng, shape):
    a = rng.normal(size=shape)
    ddb.upload({"a": a})
    for script, expected in [("lu(a)", linalg.lu(a)), ("qr(a)", linalg.qr(a))]:
        for ours, theirs in zip(ddb.run(script), expected, strict=True):
            close(cells(ours), theirs)
    assert list(ddb.run("qr(a, 'economic', true)[2]")) == list(linalg.qr(a, pivoting=True)[2])
    u, s, vt = ddb.run("svd(a)")
    close(cells(u) @ linalg.diagsvd(s, *shape) @ cells(vt), a)
    close(cells(u).T @ cells(u), np.eye(shape[0]))
    close(s, linalg.svdvals(a))
    close(cells(ddb.run("pinv(a)")), linalg.pinv(a))
    eigen = ddb.run("eig(a ** a.transpose())")
    close(eigen["values"], linalg.eigvalsh(a @ a.T))
    close(a @ a.T @ cells(eigen["vectors"]), cells(eigen["vectors"]) * eigen["values"])
    for order in [1, -1, 2, -2, "inf", "-inf", "nuc"]:
        close(ddb.run(f"vectorNorm(a, {order!r})"), np.linalg.norm(a, order if order == "nuc" else float(order)))


def test_rank_deficient_matrices_match_numpy(ddb, rng):
    for rows, columns, rank in rng.integers([2, 2, 1], [9, 9, 4], (150, 3)):
        a = (rng.integers(-3, 4, (rows, rank)) @ rng.integers(-3, 4, (rank, columns))).astype(float)
        ddb.upload({"a": a})
        found, inverse, eigen = ddb.run("(matrixRank(a), pinv(a), eig(a ** a.transpose() - eye(rows(a))))")
        assert found == np.linalg.matrix_rank(a)
        close(cells(inverse), np.linalg.pinv(a, 1e-12))
        close(cells(eigen["vectors"]) * eigen["values"] @ cells(eigen["vectors"]).T, a @ a.T - np.eye(rows))


@pytest.mark.parametrize("order", ["lhp", "rhp", "iuc", "ouc"])
def test_schur_forms_are_ordered(ddb, rng, order):
    a = rng.normal(size=(12, 12)) / 2
    ddb.upload({"a": a})
    t, z, count = ddb.run(f"schur(a, '{order}')")
    t, z = cells(t), cells(z)
    close(z @ t @ z.T, a)
    close(z.T @ z, np.eye(12))
    assert not np.tril(t, -2).any()
    theirs, _, their_count = linalg.schur(a, sort=order)
    assert count == their_count
    close(np.poly(t[:their_count, :their_count]), np.poly(theirs[:their_count, :their_count]))


def test_hypothesis_tests_match_scipy(ddb, rng):
    x, y = with_nulls(rng, rng.normal(0, 1, 60).round(1)), with_nulls(rng, rng.normal(0.4, 2, 60).round(1))
    ddb.upload({"x": x, "y": y, "counts": (counts := rng.integers(5, 50, (3, 4)).astype(float))})
    x, y = present(x), present(y)
    for row, side in enumerate(["two-sided", "less", "greater"]):
        for script, expected in [
            ("tTest(x, , 0.2, 0.9)", stats.ttest_1samp(x, 0.2, alternative=side)),
            ("tTest(x, y, , 0.9)", stats.ttest_ind(x, y, equal_var=False, alternative=side)),
            ("tTest(x, y, , 0.9, true)", stats.ttest_ind(x, y, alternative=side)),
        ]:
            close(ddb.run(script)["stat"].iloc[row, 1:], [expected.pvalue, *expected.confidence_interval(0.9)])
        expected = stats.mannwhitneyu(y, x, alternative=side, method="asymptotic")
        close(ddb.run("mannWhitneyUTest(x, y)")["stat"].pValue[row], expected.pvalue)
    close(ddb.run("fTest(x, y).stat.pValue[1]"), stats.f.cdf(x.var(ddof=1) / y.var(ddof=1), len(x) - 1, len(y) - 1))
    close(ddb.run("anova(matrix(x, y)).pValue"), stats.f_oneway(x, y).pvalue)
    close(ddb.run("chiSquareTest(counts).pValue"), stats.chi2_contingency(counts).pvalue)
    ks = ddb.run("ksTest(x, y)")
    close([ks["D"], ks["pValue"]], [stats.ks_2samp(x, y).statistic, stats.kstwobign.sf(ks["ksValue"])])
    for count in [3, 5, 9, 40]:
        ours = ddb.run(f"shapiroTest(dropna(x)[0:{count}])")
        close([ours["W"], ours["pValue"]], stats.shapiro(x[:count]), 1e-5)


def test_manova_matches_statsmodels(ddb, rng):
    group = np.arange(45) % 3
    x = rng.normal(size=(45, 4)) + np.outer(group, [0.5, 0, 0.2, 0])
    ddb.upload({"x": x, "g": group})
    tests = sm.MANOVA(x, np.eye(3)[group]).mv_test([("groups", np.array([[1, -1, 0], [0, 1, -1]]))])
    ours = ddb.run("manova(x, g)")
    close([ours["lambda"][0], ours["eigenval"][0]], tests["groups"]["stat"].Value.iloc[[0, 3]].astype(float))


@pytest.mark.parametrize("trend", ["n", "c", "ct", "ctt"])
def test_unit_root_tests_match_statsmodels(ddb, rng, trend):
    walk = np.convolve(rng.normal(size=150), [1, 0.7, 0.4], "same").cumsum()
    other = walk + rng.normal(size=150).cumsum() / 2
    ddb.upload({"walk": walk, "other": other})
    for ours, theirs in [("aic", "AIC"), ("bic", "BIC"), ("tstat", "t-stat"), ("max", None)]:
        result = ddb.run(f"adfuller(walk, , '{trend}', '{ours}')")
        expected = stattools.adfuller(walk, regression=trend, autolag=theirs)
        close([result[key] for key in ["adfStat", "pValue", "usedLag", "nobs"]], expected[:4], 1e-7)
        close(result["criticalValues"], list(expected[4].values()))
    result, expected = ddb.run(f"coint(walk, other, '{trend}')"), stattools.coint(walk, other, trend)
    close([result["tStat"], result["pValue"], *result["criticalValues"]], [*expected[:2], *expected[2]], 1e-7)


def test_series_statistics_match_their_oracles(ddb, rng):
    x, y = rng.gamma(3, 1, 120) + np.sin(np.arange(120) * np.pi / 3) + 1, rng.normal(size=120)
    ddb.upload({"x": x, "y": y, "w": (weights := rng.random(120))})
    close(ddb.run("acf(x, 9)"), stattools.acf(x, nlags=9))
    close(ddb.run("winsorize(x, 0.07 0.2, false)"), stats.mstats.winsorize(x, (0.07, 0.2), (False, False)))
    close(ddb.run("boxcox(x)[1]"), stats.boxcox(x)[1], 1e-6)
    close(ddb.run("histogram(x, 7, , true, w).H"), np.histogram(x, 7, density=True, weights=weights)[0])
    expected = np.histogram2d(x, y, (3, 4), [[1, 6], [-1, 2]], density=True)[0]
    close(cells(ddb.run("histogram2d(x, y, (3, [-1, -0.25, 0.5, 1.25, 2]), [1 6, -1 2], true).H")), expected)
    close(cells(ddb.run("corrMatrix(matrix(x, y))")), np.corrcoef(x, y))
    density = stats.gaussian_kde([x, y], "silverman", weights)
    close(ddb.run("gaussianKde(table(x, y), w, 'silverman').predict(table(x, y))"), density([x, y]))
    for robust in [False, True]:
        ours = ddb.run(f"stl(x, 6, 9, 1, 1, 13, 1, 2, 7, 1, 1, inner=2, outer={3 * robust})")
        theirs = STL(x, 6, 9, 13, 7, trend_jump=2, robust=robust).fit(2, 3 * robust)
        close([ours["trend"], ours["seasonal"]], [theirs.trend, theirs.seasonal], 1e-4)
    losses = stats.lognorm(np.log1p(y / 10).std(ddof=1), -1, np.exp(np.log1p(y / 10).mean()))
    close(ddb.run("valueAtRisk(y / 10, 'logNormal')"), -losses.ppf(0.05))
    close(ddb.run("condValueAtRisk(y / 10, 'logNormal')"), -losses.expect(ub=losses.ppf(0.05), conditional=True), 1e-6)


@pytest.mark.parametrize("intercept", [True, False])
def test_least_squares_match_statsmodels(ddb, rng, intercept):
    t = pd.DataFrame({name: with_nulls(rng, rng.normal(size=80) * scale) for name, scale in [("a", 1), ("b", 1e4)]})
    t["y"], t["w"] = with_nulls(rng, t.a + rng.normal(size=80)), rng.random(80)
    ddb.upload({"t": t})
    filled, flag = t.fillna(0), str(intercept).lower()
    design = sm.add_constant(filled[["a", "b"]]) if intercept else filled[["a", "b"]]
    for script, weights in [("ols(t.y, (t.a, t.b)", 1), ("wls(t.y, (t.a, t.b), t.w", t.w), ("olsEx(t, `y, `a`b", 1)]:
        ours, fit = ddb.run(f"{script}, {flag}, 2)"), sm.WLS(filled.y, design, weights).fit()
        close(ours["Coefficient"].iloc[:, 1:].T, [fit.params, fit.bse, fit.tvalues, fit.pvalues])
        close(ours["RegressionStat"].statistics, [fit.rsquared, fit.rsquared_adj, fit.scale**0.5, 80])
        close(ours["ANOVA"].iloc[0, 1:], [fit.df_model, fit.ess, fit.mse_model, fit.fvalue, fit.f_pvalue])


def test_constrained_and_penalised_fits_match_their_oracles(ddb, rng):
    x = rng.normal(size=(70, 6)) + rng.normal(size=(70, 1))
    x -= x.mean(axis=0)
    y = x @ [2, -1, 0, 0.3, 0, -3] + rng.normal(size=70)
    ddb.upload({"x": x, "y": (y := y - y.mean())})
    close(ddb.run("bvls(y, x, (-0.5, 1), intercept=false)"), optimize.lsq_linear(x, y, (-0.5, 1), "bvls").x)
    close(ddb.run("ridgeBasic(y, x, 0, 9)[1:]"), linalg.solve(x.T @ x + 9 * np.eye(6), x.T @ y))
    for ratio in [0.3, 1.0]:
        expected = sm.OLS(y, x).fit_regularized(alpha=0.2, L1_wt=ratio, maxiter=500, cnvrg_tol=1e-12).params
        close(ddb.run(f"elasticNetBasic(y, x, 0, 0.2, {ratio}, tolerance=1e-12)[1:]"), expected, 1e-5)
    ddb.run("t = table(x); names = t.columnNames(); t[`y] = y")
    components = ddb.run("pca(t, names, 3)")
    close(components["singularValues"], linalg.svdvals(x)[:3])
    close(abs(cells(components["components"])), abs(linalg.svd(x)[2][:3].T))
    kernel = np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 6)
    close(ddb.run("kernelRidge(t, `y, names, 2, `rbf).predict(t)"), kernel @ linalg.solve(kernel + 2 * np.eye(70), y))


@pytest.mark.parametrize(
    ("family", "link", "oracle"),
    [
        ("gaussian", "log", sm.families.Gaussian(sm.families.links.Log())),
        ("poisson", "log", sm.families.Poisson()),
        ("poisson", "sqrt", sm.families.Poisson(sm.families.links.Sqrt())),
        ("gamma", "inverse", sm.families.Gamma()),
        ("inverseGaussian", "inverseOfSquare", sm.families.InverseGaussian()),
        ("binomial", "logit", sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
    ],
)
def test_generalised_models_match_statsmodels(ddb, rng, family, link, oracle):
    t = pd.DataFrame({"a": rng.random(150), "b": rng.random(150)})
    counts = 1.0 + rng.poisson(2 + 2 * t.a)
    t["y"] = (counts > 3).astype(float) if family == "binomial" else counts
    ddb.upload({"t": t})
    fit = sm.GLM(t.y, t[["a", "b"]].assign(one=1), oracle).fit(tol=1e-12)
    ddb.run(f"m = glm(t, `y, `a`b, `{family}, `{link}, 1e-14)")
    close(ddb.run("m.coefficients").iloc[:, :2].T, [fit.params, fit.bse], 1e-6)
    close(ddb.run("m.residualDeviance join predict(m, t)"), [fit.deviance, *fit.fittedvalues], 1e-6)
    if link == "logit":
        close(ddb.run("logisticRegression(t, `y, `a`b, , , 1e-7, , 0).coefficients"), fit.params, 1e-6)


@pytest.mark.parametrize("count", [4, 12])
def test_interpolation_matches_scipy(ddb, rng, count):
    x, y, at = np.cumsum(rng.random(count) + 0.2), rng.normal(size=count), with_nulls(rng, rng.random(50) * count * 0.8)
    ddb.upload({"x": x, "y": y, "places": at})
    for ends in [("not-a-knot", "not-a-knot"), ("natural", "clamped"), ("clamped", "not-a-knot")]:
        close(ddb.run(f"cubicSpline(x, y, {list(ends)}).predict(places)"), interpolate.CubicSpline(x, y, 0, ends)(at))
    close(ddb.run("pchipInterpolateFit(x, y).predict(places)"), interpolate.PchipInterpolator(x, y)(at))
    close(ddb.run("kroghInterpolate(x, y, places, 2)"), interpolate.KroghInterpolator(x, y).derivative(at, 2), 1e-7)
    close(ddb.run("splev(dropna(places), splrep(x, y))"), interpolate.splev(present(at), interpolate.splrep(x, y)))
    close(ddb.run("polyFit(x, y, 3)"), np.polyfit(x, y, 3)[::-1])
    if count > 4:
        close(ddb.run("splrep(x, y, x[3 7])[1]"), interpolate.splrep(x, y, t=x[[3, 7]])[1])


def test_minimisers_find_the_end_of_a_curved_valley(ddb):
    ddb.run("def valley(v): sum(100 * square(v[1:] - square(v[:2])) + square(1 - v[:2]))")
    start = [-1.2, 0.5, 0.8]
    x, _, iterations, calls, _ = optimize.fmin(optimize.rosen, start, full_output=True, disp=False)
    ours = ddb.run(f"fmin(valley, {start})")
    close([*ours["xopt"], ours["iterations"], ours["fcalls"]], [*x, iterations, calls], 1e-7)
    for name in ["fminBFGS", "fminLBFGSB", "fminSLSQP"]:
        close(ddb.run(f"{name}(valley, {start}).xopt"), np.ones(3), 5e-3)
    expected = optimize.minimize(optimize.rosen, start, bounds=[(-2, 0.6), (0.4, 2), (-2, 2)], tol=1e-12).x
    for name in ["fminLBFGSB", "fminSLSQP"]:
        close(ddb.run(f"{name}(valley, {start}, bounds=matrix(-2.0 0.4 -2, 0.6 2 2)).xopt"), expected, 1e-3)


def test_an_integral_with_a_singular_end_matches_scipy(ddb):
    expected, _ = integrate.quad(lambda x: np.cos(9 * x) * np.log(x), 0, 3, epsabs=1e-11, limit=200)
    close(ddb.run("integral(x -> cos(9 * x) * log(x), 0, 3)"), expected)


def test_convex_programs_match_scipy(ddb, rng):
    for _ in range(10):
        a, f, root = rng.normal(size=(9, 6)), rng.normal(size=6), rng.normal(size=(6, 6))
        b, h = a @ np.full(6, 1 / 6) + rng.random(9), root @ root.T
        ddb.upload({"A": a, "b": b, "f": f, "H": h})
        rules = "A, b, take(1, 6)$1:6, [1]"
        expected = optimize.linprog(f, a, b, np.ones((1, 6)), [1], (-2, 3)).fun
        for method in ["simplex", "interior-point"]:
            close(ddb.run(f"linprog(f, {rules}, -2, 3, '{method}')[0]"), expected, 1e-7)
        linear = [optimize.LinearConstraint(a, ub=b), optimize.LinearConstraint(np.ones(6), 1, 1)]
        start, limit = np.full(6, 1 / 6), h.sum() / 30
        best = optimize.minimize(lambda x, h, f: x @ h @ x / 2 + f @ x, start, (h, f), constraints=linear, tol=1e-12)
        close(ddb.run(f"quadprog(H, f, {rules})[0]"), best.fun, 1e-6)
        risk = optimize.NonlinearConstraint(lambda x, h=h: x @ h @ x, -np.inf, limit)
        best = optimize.minimize(np.dot, start, (f,), constraints=[*linear, risk], tol=1e-12)
        close(ddb.run(f"qclp(f, H, {limit}, {rules})[0]"), best.fun, 1e-6)


@pytest.mark.parametrize(
    ("order", "seasonal", "trend", "stationary"),
    [
        ([2, 0, 1], [0, 0, 0, 0], "ct", True),
        ([0, 1, 1], [1, 0, 1, 4], "t", True),
        ([1, 0, 0], [0, 1, 1, 4], "n", True),
        ([2, 0, 0], [0, 0, 0, 0], "c", False),
    ],
)
def test_arima_is_as_likely_as_statsmodels_finds(ddb, rng, order, seasonal, trend, stationary):
    outside = rng.normal(size=(120, 1))
    y = sm.tsa.arma_generate_sample([1, -0.6, 0.2], [1, 0.4], 120, distrvs=rng.standard_normal) + outside[:, 0]
    y = y.cumsum() if order[1] else y.reshape(-1, 4).cumsum(axis=0).ravel() if seasonal[1] else y
    ddb.upload({"t": pd.DataFrame({"y": y}), "outside": outside})
    ours = ddb.run(f"arima(t, `y, {order}, {seasonal}, outside, '{trend}', {str(stationary).lower()})")
    oracle = sm.tsa.ARIMA(y, outside, order, seasonal, trend, enforce_stationarity=stationary)
    same = oracle.filter(ours["params"])
    close([ours[key] for key in ["llf", "aic", "bic", "hqic"]], [same.llf, same.aic, same.bic, same.hqic], 1e-5)
    assert ours["llf"] > oracle.fit().llf - 1e-3


@pytest.mark.parametrize("trend", ["n", "c", "ctt"])
def test_vector_autoregression_matches_statsmodels(ddb, rng, trend):
    y, outside = rng.normal(size=(90, 3)), rng.normal(size=(90, 1))
    y[2:] += 0.7 * y[:-2, ::-1]
    ddb.upload({"t": pd.DataFrame(y, columns=list("abc")), "outside": outside})
    for criterion in ["aic", "bic", "hqic", "fpe"]:
        ours = ddb.run(f"vectorAR(t, `a`b`c, outside, '{trend}', 4, '{criterion}')")
        oracle = sm.tsa.VAR(y, outside)
        fit = oracle.fit(getattr(oracle.select_order(4, trend), criterion), trend=trend)
        close([ours["kAr"], ours["llf"], ours[criterion]], [fit.k_ar, fit.llf, getattr(fit, criterion)])
        close(cells(ours["params"]), fit.params)
        close(cells(ours["sigmaU"]), fit.sigma_u)


def test_garch_recovers_the_process_that_made_the_returns(ddb, rng):
    variance, returns = 1e-4, []
    for noise in rng.normal(size=4000):
        returns.append(0.001 + noise * variance**0.5)
        variance = 1e-5 + (0.2 * noise**2 + 0.7) * variance
    ddb.upload({"t": pd.DataFrame({"r": returns})})
    ddb.run("m = garch(t, `r, 1 1)")
    close(ddb.run("m.archTerm join m.garchTerm join (100 * m.returnsConstant)"), [0.2, 0.7, 0.1], 0.04)
    forecast = ddb.run("predict(m, 300)")
    close(forecast[[0, -1]] / [variance, 1e-4], [1, 1], 0.1)


def test_a_saved_model_predicts_as_before(ddb, tmp_path):
    ddb.upload({"path": str(tmp_path / "model")})
    ddb.run("t = table(0..39 as x, sin(0..39 / 5.0) as y); parts = sqlDS(<select * from t>)")
    for train in ["randomForestRegressor(parts, `y, `x)", "glm(parts, `y, `x)", "knn(t.y, t, 'regressor', 2)"]:
        assert ddb.run(f"m = {train}; saveModel(m, path) and eqObj(predict(m, t), predict(loadModel(path), t))")
    for saved, error in [
        ("(1, 2)", "not written by saveModel"),
        ("('tickwell model', 2, dict(`a`b, 1 2))", "newer version"),
        ("('tickwell model', 1, dict(`a`predict, (1, 'add')))", "no valid 'predict'"),
    ]:
        with pytest.raises(RuntimeError, match=error):
            ddb.run(f"f = file(path, 'w'); f.writeObject({saved}); f.close(); loadModel(path)")
