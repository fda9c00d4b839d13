"""Each call in docs/switching.md gives what the other tool gives at its defaults."""

import re
from pathlib import Path

import numpy as np
import pyhf
import pytest
import xarray as xr
from iminuit import Minuit, cost
from scipy.stats import norm

import cnptools as cnp


def bins(*values):
    return xr.DataArray(np.array(values, float), dims="bin")


OBSERVED, SIGNAL = bins(83, 95, 61), bins(5, 10, 4)
TOP, TOP_ERROR = bins(50, 52, 38), bins(2.2, 6, 2.5)
JETS, JETS_ERROR = bins(20, 30, 10), bins(1.5, 5, 1.2)
UP, DOWN = bins(58, 53, 20), bins(45, 50, 41)
# The relative errors of the sum are 3.8%, 9.5% and 5.8%. Those of TOP alone begin at 4.4%.
BACKGROUNDS = xr.concat([TOP, JETS], "process")
VARIANCES = xr.concat([TOP_ERROR, JETS_ERROR], "process") ** 2
UNIT = cnp.Parameter(0.0, sigma=1)


def analysis_of(predict, data=OBSERVED, lowest=0, **parameters):
    mu = cnp.Parameter(1.0, bounds=(lowest, 10))
    return cnp.Analysis(cnp.Model(predict, mu=mu, **parameters), data, "poisson")


def rate_and_shape(alpha, beta):
    factor = cnp.lognormal(alpha, 1.2, 0.9, interpolation="histfactory")
    return factor * cnp.morph(beta, TOP, UP, DOWN)


def with_a_rate(data=OBSERVED, lowest=0):
    def predict(mu, alpha):
        return mu * SIGNAL + rate_and_shape(alpha, 0) + JETS

    return analysis_of(predict, data, lowest, alpha=UNIT)


def assert_same_differences(analysis, twice_nll, points):
    """From the parameters' own values to each point."""
    ours = [analysis.chi2(**each) - analysis.chi2() for each in points]
    theirs = [twice_nll(**each) - twice_nll() for each in points]
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


# HistFactory, RooStats and RooFit


# RooStats' own fits say so when Minuit can gain no more.
idle_minuit = pytest.mark.filterwarnings(
    "ignore:VariableMetricBuilder No improvement:RuntimeWarning"
)


@pytest.fixture
def root(cern_root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return cern_root


class HistFactory:
    """One channel with the samples `signal`, `top` and `jets`, which a test modifies."""

    def __init__(self, root, data=OBSERVED, lowest=0):
        self.root, self.classes, self._data = root, root.RooStats.HistFactory, data
        self.signal = self._sample("signal", SIGNAL, 0 * SIGNAL)
        self.top = self._sample("top", TOP, TOP_ERROR)
        self.jets = self._sample("jets", JETS, JETS_ERROR)
        self.signal.AddNormFactor("mu", 1, lowest, 10)

    def histogram(self, contents, errors=0 * TOP):
        """HistFactory takes it over."""
        made = self.root.TH1D("histogram", "", 3, 0, 3)
        made.SetDirectory(self.root.nullptr)
        self.root.SetOwnership(made, False)
        for k in range(3):
            made.SetBinContent(k + 1, contents.item(k))
            made.SetBinError(k + 1, errors.item(k))
        return made

    def _sample(self, name, contents, errors):
        sample = self.classes.Sample(name)
        sample.SetHisto(self.histogram(contents, errors))
        return sample

    def build(self, *constants):
        channel = self.classes.Channel("one")
        channel.SetData(self.histogram(self._data))
        for sample in (self.signal, self.top, self.jets):
            channel.AddSample(sample)
        measurement = self.classes.Measurement("measurement")
        measurement.SetPOI("mu")
        measurement.AddChannel(channel)
        for name in constants:
            measurement.AddConstantParam(name)
        factory = self.classes.HistoToWorkspaceFactoryFast
        self.workspace = factory.MakeCombinedModel(measurement)
        self.config, self.data = (self.workspace[k] for k in ("ModelConfig", "obsData"))
        self.nll = self.config.GetPdf().createNLL(
            self.data, GlobalObservables=self.config.GetGlobalObservables()
        )
        return self

    def variables(self, name):
        """One, or that of each bin."""
        names = (
            [name] if self.workspace.var(name) else [f"{name}_bin_{k}" for k in "012"]
        )
        return [self.workspace.var(each) for each in names]

    def twice_nll(self, **names):
        """As a function of our parameters, with ROOT's names for those that differ."""

        def at(**values):
            self.workspace.loadSnapshot("NominalParamValues")
            for name, value in values.items():
                variables = self.variables(names.get(name, name))
                for variable, number in zip(variables, np.ravel(value), strict=True):
                    variable.setVal(number)
            return 2 * self.nll.getVal()

        return at

    def fit(self):
        """Without the range of mu, whose transformation would shrink Minuit's error."""
        self.workspace["mu"].removeMin()
        self.workspace["mu"].removeMax()
        minimiser = self.root.RooMinimizer(self.nll)
        minimiser.setPrintLevel(-1)
        minimiser.setEps(1e-4)
        assert minimiser.migrad() == minimiser.hesse() == minimiser.minos() == 0
        return self.workspace["mu"]

    def hypothesis(self, mu):
        config = self.config.Clone(f"mu_{mu}")
        self.workspace["mu"].setVal(mu)
        config.SetSnapshot(self.config.GetParametersOfInterest())
        return config


def histfactory_with_a_rate(root, data=OBSERVED, lowest=0):
    theirs = HistFactory(root, data, lowest)
    theirs.top.AddOverallSys("rate", 0.9, 1.2)
    return theirs.build("Lumi")


def test_activate_stat_error_is_poisson_above_five_percent(root):
    theirs = HistFactory(root)
    theirs.top.ActivateStatError()
    theirs.jets.ActivateStatError()
    theirs.build("Lumi")

    def ours(**options):
        gamma = cnp.Parameter.from_variances(
            BACKGROUNDS, VARIANCES, dim="process", **options
        )
        return analysis_of(
            lambda mu, gamma: mu * SIGNAL + gamma * (TOP + JETS), gamma=gamma
        )

    analysis = ours(distribution="poisson", threshold=0.05)
    gamma, factors = (
        analysis.model.parameters["gamma"],
        theirs.variables("gamma_stat_one"),
    )
    assert [each.isConstant() for each in factors] == [True, False, False]
    assert gamma.fixed.values.tolist() == [True, False, False]
    assert [each.getMax() for each in factors[1:]] == pytest.approx(
        1 + 5 * gamma.sigma.values[1:]
    )
    points = [
        {"mu": 0.3, "gamma": bins(1, 1.3, 0.8)},
        {"mu": 2.0, "gamma": bins(1, 0.6, 1.2)},
    ]
    twice_nll = theirs.twice_nll(gamma="gamma_stat_one")
    assert_same_differences(analysis, twice_nll, points)
    with pytest.raises(AssertionError):
        assert_same_differences(ours(threshold=0.05), twice_nll, points)

    mu, result, found = theirs.fit(), cnp.fit(analysis), cnp.interval(analysis, "mu")
    best = result.values.mu.item()
    assert [
        mu.getVal(),
        mu.getError(),
        mu.getErrorLo(),
        mu.getErrorHi(),
    ] == pytest.approx(
        [best, result.errors.mu.item(), found.lower - best, found.upper - best],
        abs=2e-3,
    )
    assert mu.getError() != pytest.approx(cnp.fit(ours()).errors.mu.item(), abs=2e-3)


def test_roots_shape_sys_is_a_gaussian_that_is_normalised_above_zero(root):
    theirs, errors = HistFactory(root), bins(0.02, 0.1, 0.5)
    effect = theirs.classes.ShapeSys()
    effect.SetName("shape")
    effect.SetErrorHist(theirs.histogram(errors))
    theirs.top.AddShapeSys(effect)
    twice_nll = theirs.build("Lumi").twice_nll(gamma="gamma_shape")

    def less_normalisation(gamma=(1, 1, 1)):
        return twice_nll(gamma=gamma) - 2 * norm.logcdf(gamma / errors.values).sum()

    gamma = cnp.Parameter.from_variances(TOP, (errors * TOP) ** 2)
    assert_same_differences(
        analysis_of(lambda mu, gamma: mu * SIGNAL + gamma * TOP + JETS, gamma=gamma),
        less_normalisation,
        [{"gamma": bins(1.05, 1.3, 0.4)}, {"gamma": bins(0.9, 0.6, 1.2)}],
    )
    factors = theirs.variables("gamma_shape")
    assert not any(each.isConstant() for each in factors)
    assert [each.getMax() for each in factors] == pytest.approx(1 + 5 * errors.values)


def test_overall_sys_histo_sys_shape_factor_and_the_default_luminosity(root):
    theirs = HistFactory(root)
    effect = theirs.classes.HistoSys()
    effect.SetName("shape")
    effect.SetHistoHigh(theirs.histogram(UP))
    effect.SetHistoLow(theirs.histogram(DOWN))
    theirs.top.AddHistoSys(effect)
    theirs.top.AddOverallSys("rate", 0.9, 1.2)
    theirs.jets.AddShapeFactor("free")
    theirs.build()

    def predict(mu, alpha, beta, free, lumi):
        return lumi * (mu * SIGNAL + rate_and_shape(alpha, beta).clip(0) + free * JETS)

    analysis = analysis_of(
        predict,
        alpha=UNIT,
        beta=UNIT,
        free=cnp.Parameter(1.0, over=JETS, bounds=(0, 1000)),
        lumi=cnp.Parameter(1.0, sigma=0.1),
    )
    names = {"alpha": "alpha_rate", "beta": "alpha_shape", "free": "gamma_free"}
    points = [{name: t} for name in ("alpha", "beta") for t in (-2, -0.7, 0.3, 1.5, 3)]
    points += [{"lumi": 1.15}, {"free": bins(0.5, 2, 1.1), "alpha": 0.4, "beta": -0.6}]
    assert rate_and_shape(0, 3).min() < 0
    assert_same_differences(analysis, theirs.twice_nll(lumi="Lumi", **names), points)
    variables = [theirs.variables(each)[0] for each in names.values()]
    ranges = [(each.getMin(), each.getMax()) for each in variables]
    assert ranges == [(-5, 5), (-5, 5), (0, 1000)]


def test_create_profile_is_half_of_a_scan(root):
    theirs, grid = histfactory_with_a_rate(root), [0.0, 1.0, 4.0]
    profile = theirs.nll.createProfile(theirs.config.GetParametersOfInterest())
    ours = cnp.scan(with_a_rate(), {"mu": grid}).delta_chi2
    for mu in grid:
        theirs.workspace["mu"].setVal(mu)
        assert 2 * profile.getVal() == pytest.approx(ours.sel(mu=mu).item(), abs=1e-3)


@idle_minuit
@pytest.mark.parametrize(
    "data", [OBSERVED, bins(66, 70, 45)], ids=["excess", "deficit"]
)
@pytest.mark.parametrize(("lowest", "one_sided"), [(0, False), (-4, False), (-4, True)])
def test_the_asymptotic_calculator_counts_the_same_sides(root, data, lowest, one_sided):
    theirs = histfactory_with_a_rate(root, data, lowest)
    alternative, null = theirs.hypothesis(1), theirs.hypothesis(0)
    calculator = root.RooStats.AsymptoticCalculator(theirs.data, alternative, null)
    if one_sided:
        calculator.SetOneSidedDiscovery(True)
    ours = cnp.hypothesis_test(
        with_a_rate(data, lowest), {"mu": 0}, one_sided=one_sided
    )
    assert ours.p_value == pytest.approx(
        calculator.GetHypoTest().NullPValue(), abs=1e-3
    )


@idle_minuit
def test_the_inverter_gives_our_limit_only_if_asked_for_one_side_and_cls(root):
    data = bins(70, 80, 45)

    def limit(one_sided, cls):
        theirs = histfactory_with_a_rate(root, data)
        background, signal = theirs.hypothesis(0), theirs.hypothesis(1)
        calculator = root.RooStats.AsymptoticCalculator(theirs.data, background, signal)
        if one_sided:
            calculator.SetOneSided(True)
        inverter = root.RooStats.HypoTestInverter(calculator)
        if cls:
            inverter.UseCLs(True)
        inverter.SetFixedScan(61, 0, 3)
        return inverter.GetInterval().UpperLimit()

    ours = cnp.cls_limits(with_a_rate(data), "mu").interval().upper
    assert limit(True, True) == pytest.approx(ours, rel=1e-3)
    assert limit(True, False) < 0.95 * ours
    assert limit(False, True) > 1.05 * ours


def test_make_asimov_data_moves_the_global_observables(root):
    theirs, analysis = histfactory_with_a_rate(root), with_a_rate()
    theirs.workspace["mu"].setVal(0)
    centres = root.RooArgSet()
    data = root.RooStats.AsymptoticCalculator.MakeAsimovData(
        theirs.data, theirs.config, theirs.config.GetParametersOfInterest(), centres
    )
    ours = analysis.asimov(cnp.fit(analysis, fix={"mu": 0}).values)
    centre = ours.model.parameters["alpha"].value.item()
    assert centre > 0.5
    assert centres["nom_alpha_rate"].getVal() == pytest.approx(centre, abs=5e-3)
    np.testing.assert_allclose(
        ours.data, data.to_numpy()[data.weightVar().GetName()], 1e-3
    )

    theirs.workspace["mu"].setVal(2)
    theirs.workspace["alpha_rate"].setVal(-0.7)
    values = root.RooArgSet(theirs.workspace["mu"], theirs.workspace["alpha_rate"])
    centres = root.RooArgSet()
    data = root.RooStats.AsymptoticCalculator.MakeAsimovData(
        theirs.config, values, centres
    )
    ours = analysis.asimov({"mu": 2, "alpha": -0.7})
    assert (
        centres["nom_alpha_rate"].getVal()
        == ours.model.parameters["alpha"].value
        == -0.7
    )
    np.testing.assert_allclose(ours.data, data.to_numpy()[data.weightVar().GetName()])


def test_a_multivariate_gaussian_of_parameters_or_of_data(root):
    matrix, centre = np.array([[4.0, 1.5], [1.5, 9.0]]), bins(10, 20)
    workspace, covariance = root.RooWorkspace(), root.TMatrixDSym(2, matrix.ravel())
    x, mean = (
        root.RooArgList(*(workspace.factory(each) for each in names))
        for names in (["a[10,-99,99]", "b[20,-99,99]"], ["a0[10]", "b0[20]"])
    )
    density = root.RooMultiVarGaussian("density", "", x, mean, covariance)
    peak = density.getVal()
    x[0].setVal(13)
    x[1].setVal(16)
    theirs = -2 * np.log(density.getVal() / peak)

    pulled = cnp.Model(
        lambda x: 0 * x + centre, x=cnp.Parameter(centre, covariance=matrix)
    )
    assert cnp.Analysis(pulled, centre).chi2(x=bins(13, 16)) == pytest.approx(theirs)
    total = cnp.Covariance(xr.DataArray(matrix, dims=("bin", "bin_2")))
    free = cnp.Model(lambda x: x, x=cnp.Parameter(centre))
    ours = cnp.Analysis(free, centre, "none", covariance=total)
    assert ours.chi2(x=bins(13, 16)) == pytest.approx(theirs)


@idle_minuit
def test_the_defaults_of_roostats_toys(root):
    """Feldman–Cousins keeps the centres of the pulls, and the calculator draws them."""
    root.RooRandom.randomGenerator().SetSeed(1)
    stats, theirs = root.RooStats, histfactory_with_a_rate(root)
    centre = theirs.workspace["nom_alpha_rate"]
    point = theirs.config.GetParametersOfInterest().snapshot()

    belt = stats.FeldmanCousins(theirs.data, theirs.config)
    assert belt.ConfidenceLevel() == pytest.approx(0.95)
    assert belt.GetTestStatSampler().GenerateToyData(point).sumEntries() > 0
    assert centre.getVal() == 0

    background, signal = theirs.hypothesis(0), theirs.hypothesis(1)
    calculator = stats.FrequentistCalculator(theirs.data, background, signal)
    calculator.SetToys(1, 1)
    calculator.GetHypoTest()
    sampler = calculator.GetTestStatSampler()
    assert sampler.GenerateToyData(point).sumEntries() > 0
    assert centre.getVal() != 0
    statistic = sampler.GetTestStatistic(0)
    assert isinstance(statistic, stats.RatioOfProfiledLikelihoodsTestStat)


# pyhf


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def in_pyhf(*backgrounds, signal=SIGNAL, parameters=()):
    """Each background is its contents, and then its modifiers."""
    samples = [
        {"name": f"s{k}", "data": contents.values.tolist(), "modifiers": modifiers}
        for k, (contents, *modifiers) in enumerate(
            [(signal, modifier("mu", "normfactor")), *backgrounds]
        )
    ]
    channels = [{"name": "one", "samples": samples}]
    spec = {"channels": channels, "parameters": list(parameters)}
    return pyhf.Model(spec, poi_name="mu", validate=False)


def pyhf_with_a_rate():
    model = in_pyhf(
        (TOP, modifier("alpha", "normsys", {"hi": 1.2, "lo": 0.9})), (JETS,)
    )
    return [*OBSERVED.values, *model.config.auxdata], model


@pytest.mark.parametrize(("count", "significance"), [(120, 1.94), (80, 0)])
def test_one_sided_is_pyhfs_q0(count, significance):
    model = in_pyhf((bins(100),), signal=bins(20))
    theirs = pyhf.infer.hypotest(
        0, [count], model, test_stat="q0", par_bounds=[(-5, 10)]
    )
    analysis = analysis_of(lambda mu: 20 * mu + bins(100), bins(count), lowest=-5)
    ours = cnp.hypothesis_test(analysis, {"mu": 0}, one_sided=True)
    assert ours.p_value == pytest.approx(theirs, rel=1e-5)
    assert ours.significance == pytest.approx(significance, abs=5e-3)
    both_sides = cnp.hypothesis_test(analysis, {"mu": 0})
    assert abs(both_sides.significance - significance) > 0.3


def test_pyhfs_expected_significance_is_for_a_strength_of_one():
    _, theirs = pyhf.infer.hypotest(
        0, *pyhf_with_a_rate(), test_stat="q0", return_expected=True
    )
    analysis = with_a_rate()
    expected = analysis.asimov(cnp.fit(analysis, fix={"mu": 1}).values)
    ours = cnp.hypothesis_test(expected, {"mu": 0}, one_sided=True)
    assert ours.significance == pytest.approx(norm.isf(theirs), abs=1e-3)
    at_best_fit = cnp.hypothesis_test(analysis, {"mu": 0}, one_sided=True)
    assert at_best_fit.expected_significance > ours.significance + 0.2


def test_pyhfs_asimov_data_move_the_auxiliary_data():
    data, model = pyhf_with_a_rate()
    analysis = with_a_rate()

    def in_pyhfs_order(asimov):
        return [*asimov.data.values, asimov.model.parameters["alpha"].value.item()]

    truth = {"mu": 2.0, "alpha": 0.7}
    np.testing.assert_allclose(
        in_pyhfs_order(analysis.asimov(truth)),
        model.expected_data([truth[name] for name in model.config.par_order]),
        rtol=1e-12,
    )
    np.testing.assert_allclose(
        in_pyhfs_order(analysis.asimov(cnp.fit(analysis, fix={"mu": 0}).values)),
        pyhf.infer.calculators.generate_asimov_data(0, data, model, None, None, None),
        rtol=1e-3,
    )


def test_pyhfs_lumi_shapefactor_and_a_staterror_without_threshold():
    lumi = {"name": "lumi", "auxdata": [1.0], "sigmas": [0.02], "inits": [1.0]}
    model = in_pyhf(
        (
            TOP,
            modifier("lumi", "lumi"),
            modifier("gamma", "staterror", TOP_ERROR.values.tolist()),
        ),
        (JETS, modifier("free", "shapefactor")),
        parameters=[lumi | {"bounds": [[0.5, 1.5]]}],
    )
    config = model.config

    def twice_nll(**values):
        x = np.array(config.suggested_init())
        for name, value in values.items():
            x[config.par_slice(name)] = value
        return pyhf.infer.mle.twice_nll(x, [*OBSERVED.values, *config.auxdata], model)[
            0
        ]

    analysis = analysis_of(
        lambda mu, lumi, gamma, free: mu * SIGNAL + lumi * gamma * TOP + free * JETS,
        lumi=cnp.Parameter(1.0, sigma=0.02),
        gamma=cnp.Parameter.from_variances(TOP, TOP_ERROR**2),
        free=cnp.Parameter(1.0, over=JETS, bounds=(0, 10)),
    )
    points = [
        {"lumi": 1.03},
        {"gamma": bins(1.1, 0.7, 1.2)},
        {"free": bins(0.5, 2, 1.1)},
    ]
    assert_same_differences(analysis, twice_nll, points)
    assert not any(config.suggested_fixed())
    for name in ("mu", "free"):
        assert set(config.suggested_bounds()[config.par_slice(name)]) == {(0, 10)}


def test_the_example_of_the_page_is_pyhfs_model():
    page = (Path(__file__).parents[2] / "docs/switching.md").read_text(encoding="utf-8")
    ours = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], ours)
    rate = modifier("alpha", "normsys", {"hi": 1.1, "lo": 0.9})
    finite = modifier("gamma", "staterror", ours["mc_error"].values.tolist())
    model = in_pyhf((ours["background"], rate, finite), signal=ours["signal"])
    data = [*ours["observed"].values, *model.config.auxdata]
    best = pyhf.infer.mle.fit(data, model)[model.config.poi_index]
    assert ours["result"].values.mu.item() == pytest.approx(best, abs=2e-3)
    assert pyhf.infer.hypotest(ours["limit"], data, model) == pytest.approx(
        0.05, rel=1e-3
    )
    assert f"μ = {best:.2f}, and a limit of {ours['limit']:.2f}" in page


# iminuit

EDGES = np.arange(4.0)


def minimised(function, *start):
    minuit = Minuit(function, *start)
    minuit.tol = 1e-4
    assert minuit.migrad().hesse().valid
    return minuit


def test_iminuits_binned_likelihood_constraint_and_intervals():
    def cumulative(edges, mu, b):
        return np.append(0, np.cumsum((mu * SIGNAL + b * (TOP + JETS)).values))

    likelihood = cost.ExtendedBinnedNLL(OBSERVED.values, EDGES, cumulative)
    minuit = minimised(likelihood + cost.NormalConstraint("b", 1, 0.1), 1, 1).minos()
    analysis = analysis_of(
        lambda mu, b: mu * SIGNAL + b * (TOP + JETS),
        lowest=None,
        b=cnp.Parameter(1.0, sigma=0.1),
    )
    result, found = cnp.fit(analysis), cnp.interval(analysis, "mu")
    assert result.chi2 == pytest.approx(minuit.fval, abs=1e-6)
    ends = minuit.values["mu"] + np.array(
        [minuit.merrors["mu"].lower, minuit.merrors["mu"].upper]
    )
    assert [found.lower, found.upper] == pytest.approx(ends, abs=1e-3)

    grid = {"mu": np.linspace(-2, 5, 141), "b": np.linspace(0.7, 1.3, 121)}
    (line,) = cnp.contours(cnp.scan(analysis, grid), cl=0.68)
    ours, theirs = (
        np.median([minuit.fcn(point) for point in points])
        for points in (np.transpose([line.mu, line.b]), minuit.mncontour("mu", "b"))
    )
    # At our own default level, the contour would be higher by 0.017.
    assert ours == pytest.approx(theirs, abs=4e-3)


def test_iminuits_template_has_poisson_pulls_that_follow_the_yields():
    templates = np.stack([BACKGROUNDS, VARIANCES], axis=-1)
    theirs = minimised(cost.Template(OBSERVED.values, EDGES, templates), 140, 60)

    def finite(norm, gamma):
        total = (norm * BACKGROUNDS).sum("process")
        k = total**2 / (norm**2 * VARIANCES).sum("process")
        return 2 * k * (gamma - 1 - np.log(gamma))

    model = cnp.Model(
        lambda norm, gamma: gamma * (norm * BACKGROUNDS).sum("process"),
        norm=cnp.Parameter(xr.ones_like(BACKGROUNDS.sum("bin"))),
        gamma=cnp.Parameter(1.0, over=TOP),
    )
    result = cnp.fit(cnp.Analysis(model, OBSERVED, "poisson", penalty=finite))
    assert result.chi2 == pytest.approx(theirs.fval, abs=1e-6)
    yields = result.values.norm * BACKGROUNDS.sum("bin")
    np.testing.assert_allclose((yields - theirs.values) / theirs.errors, 0, atol=1e-3)


# Combine


def test_from_counts_gives_the_limits_of_combines_gmn_example():
    """The card is realistic-counting-experiment.txt, and the limits are its manual's."""

    def predict(mu, lumi, higgs, gluons, others, sideband):
        simulated = 1.47 * mu * cnp.lognormal(higgs, 1.16)
        simulated += 0.06 * cnp.lognormal(gluons, 1.5)
        rest = 0.16 * sideband + 0.22 * cnp.lognormal(others, 1.3)
        return bins(1) * (cnp.lognormal(lumi, 1.11) * simulated + rest)

    pulls = dict.fromkeys(["lumi", "higgs", "gluons", "others"], UNIT)
    sideband = cnp.Parameter.from_counts(4)
    analysis = analysis_of(predict, bins(0), sideband=sideband, **pulls)
    with pytest.warns(cnp.CnpWarning, match="toys"):
        limit = cnp.cls_limits(analysis, "mu").interval().upper
    # Combine ends its searches at an accuracy of 0.5%.
    assert limit == pytest.approx(1.6281, rel=5e-3)

    # Its bands are at these quantiles, and not at whole standard deviations.
    quantiles = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
    theirs = np.array([0.9640, 1.4329, 2.3281, 3.9800, 6.6194])
    asimov = analysis.asimov(cnp.fit(analysis, fix={"mu": 0}).values)
    rises = (norm.ppf(quantiles) + norm.isf(0.05 * quantiles)) ** 2
    below, above = (
        cnp.scan(asimov, {"mu": side * theirs}).delta_chi2.values
        for side in (0.995, 1.005)
    )
    # Its search for a band also ends within 0.01 of the rise.
    np.testing.assert_array_less(below - 0.01, rises)
    np.testing.assert_array_less(rises, above + 0.01)
