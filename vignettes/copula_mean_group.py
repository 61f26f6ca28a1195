"""2sCOPE mean group: the paper's simulation, then the price elasticity of orange juice."""

# %% [markdown]
# # A price elasticity without instruments, when stores differ
#
# This follows Yang, Qian and Xie, "Handling Endogenous Marketing Mix Regressors in Correlated
# Heterogeneous Panels with Copula Augmented Mean Group Estimation". Price can be correlated with
# the error (regressor endogeneity) and with a store's own elasticity (slope endogeneity). A copula
# control term deals with the first, and averaging the stores' slopes with the second.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from common import arguments

import hetiv

args = arguments(
    __doc__, data="CSV of orange-juice sales by store and week", brands="CSV of the same by brand"
)

# %% [markdown]
# ## The simulation
#
# 100 units. Case 1.1 has regressor endogeneity, 1.2 slope endogeneity and 1.3 both. Case 2.3 adds a
# lagged outcome and 3.3 serially correlated errors; 3.1 and 3.2 have only those two. The rows are
# for the slope of p, or without p, of the lagged outcome. Size is that of a 5% test of the truth.
#
# The paper describes 2sCOPE-FE as one regression, which is what `het(unit, 1)` fits. Its tables
# instead match fixed effects after subtracting the mean group's correction, so both are shown.

# %%
MEASURES = ["bias", "sd", "mean_se", "size"]
# (case, T): the measures in the paper's Tables 3 to 8.
PUBLISHED = {
    ("1.1", 10): {
        "FE": (0.443, 0.022, 0.022, 1),
        "2sCOPE-FE": (-0.015, 0.15, 0.143, 0.07),
        "2sCOPE-MG": (-0.011, 0.15, 0.144, 0.07),
    },
    ("1.1", 50): {
        "FE": (0.443, 0.009, 0.009, 1),
        "2sCOPE-FE": (0.01, 0.044, 0.043, 0.06),
        "2sCOPE-MG": (0.012, 0.044, 0.043, 0.07),
    },
    ("1.1", 100): {
        "FE": (0.443, 0.007, 0.007, 1),
        "2sCOPE-FE": (0.011, 0.03, 0.03, 0.07),
        "2sCOPE-MG": (0.012, 0.03, 0.03, 0.08),
    },
    ("1.2", 50): {
        "FE": (0.043, 0.072, 0.081, 0.06),
        "2sCOPE-FE": (0.043, 0.18, 0.187, 0.05),
        "2sCOPE-MG": (-0.001, 0.18, 0.186, 0.05),
    },
    ("1.3", 50): {
        "FE": (0.496, 0.073, 0.081, 1),
        "2sCOPE-FE": (0.063, 0.083, 0.092, 0.09),
        "2sCOPE-MG": (0.012, 0.082, 0.09, 0.03),
    },
    ("2.3", 50): {
        "FE": (0.491, 0.073, 0.081, 1),
        "2sCOPE-FE": (0.059, 0.084, 0.092, 0.08),
        "2sCOPE-MG": (0.012, 0.082, 0.09, 0.03),
    },
    ("3.1", 50): {
        "FE": (0.025, 0.008, 0.008, 0.86),
        "2sCOPE-FE": (-0.034, 0.011, 0.011, 0.9),
        "2sCOPE-MG": (0.005, 0.014, 0.014, 0.06),
    },
    ("3.2", 50): {
        "FE": (0.087, 0.018, 0.017, 1),
        "2sCOPE-FE": (0.05, 0.021, 0.02, 0.73),
        "2sCOPE-MG": (0.005, 0.021, 0.02, 0.07),
    },
    ("3.3", 50): {
        "FE": (0.493, 0.074, 0.082, 1),
        "2sCOPE-FE": (0.061, 0.085, 0.093, 0.09),
        "2sCOPE-MG": (0.013, 0.082, 0.091, 0.03),
    },
}


def fixed_effects(draw):
    """Fit without any correction, and with at most one lag."""
    terms = [term for term in ("p", "w", "lag(y)") if term in draw.truth]
    return draw.fit(f"y ~ {' + '.join(terms)} | het(unit, 1)", bias_correction=None)


def copula_fixed_effects(draw):
    """Fit the design's own terms with common slopes."""
    return draw.fit(draw.formula.replace("het(unit)", "het(unit, 1)"), bias_correction=None)


def fixed_effects_given_correction(draw):
    """Subtract the mean group's correction from y. The standard error is then not valid."""
    mean_group = draw.fit()
    correction = mean_group.params["copula(p)"] * mean_group.control_terms["copula(p)"]
    data = draw.data.assign(corrected=draw.data["y"] - correction)
    return hetiv.fit(f"corrected ~ {' + '.join(draw.truth)} | het(unit, 1)", data, time="time")


def simulate(case, n_periods):
    """Return one case's measures, with the paper's to their right."""
    estimators = {"FE": fixed_effects, "2sCOPE-FE": copula_fixed_effects, "2sCOPE-MG": {}}
    published = pd.DataFrame(PUBLISHED[case, n_periods], MEASURES).T
    term = "lag(y)" if case in ("3.1", "3.2") else "p"
    if term == "p":
        estimators["FE given the correction"] = fixed_effects_given_correction
    run = hetiv.simulate.monte_carlo(
        hetiv.simulate.copula_panel,
        estimators,
        reps=4 if args.quick else 500,
        n_jobs=args.jobs,
        case=case,
        n_periods=n_periods,
    )
    found = run.to_frame().xs(term, level="term")
    found = found.assign(size=1 - found["coverage"])[MEASURES]
    found.loc[~found.index.isin(published.index), ["mean_se", "size"]] = float("nan")
    return found.join(published.add_prefix("paper_"))


simulation = pd.concat({cell: simulate(*cell) for cell in PUBLISHED}, names=["case", "T"])
print(simulation.to_string(float_format="{:.3f}".format, na_rep=""), end="\n\n")
simulation.to_csv(args.output / "copula_mean_group_simulation.csv")

# %% [markdown]
# ## Orange juice
#
# The paper's cereal panel could not be obtained. These data are a stand-in from the same chain,
# Dominick's: refrigerated orange juice in 83 stores over 121 weeks.

# %%
SOURCE = """\
The application needs --data: a CSV with one row for each store and week. Build it from
`orangeJuice` in the R package bayesm (Dominick's data, from the Kilts Center at Chicago Booth),
summing over the 11 brands. Its columns are store, week, sales_oz (ounces sold), price (per ounce),
deal and feat (all three weighted by the week's shares), and cost_fixedw (cost per ounce, from price
and margin, weighted by the store's overall shares)."""

juice = None if args.data is None else pd.read_csv(args.data)
print("Orange juice is a stand-in for the paper's cereal panel, which could not be obtained.")
if juice is None:
    print(SOURCE)

# %% [markdown]
# ### Six estimators, static and dynamic
#
# As in the paper's Table 10, every slope varies by store and there are week effects. Wholesale cost
# instruments price in the last two columns. It is derived from price and margin, so it is not
# beyond doubt either.

# %%
STATIC = "log(sales_oz) ~ copula(log(price)) + deal + feat + C(week) | het(store)"
DYNAMIC = STATIC.replace("+ C(week)", "+ lag(log(sales_oz)) + C(week)")
TITLES = ["FE", "MG", "2sCOPE-FE", "2sCOPE-MG", "FE-IV", "MG-IV"]
LABELS = {
    "log(price)": "Log price",
    "deal": "Deal",
    "feat": "Feature",
    "lag(log(sales_oz))": "Lagged log sales",
    "copula(log(price))": "Control term",
    "store": "Store effects",
    "week": "Week effects",
    "log(sales_oz)": "log ounces sold",
}


def six_columns(name, formula):
    """Fit, print and save the comparison."""
    fits = hetiv.compare(formula, juice, time="week", instruments="log(cost_fixedw)")
    fits = dict(zip(TITLES, fits.values(), strict=True))
    rho = [fit.rho.iloc[0] if "2sCOPE" in title else None for title, fit in fits.items()]
    table = hetiv.table(
        fits,
        drop="Intercept",
        rename=LABELS,
        groups={"Uncorrected": 2, "Copula": 2, "Cost as instrument": 2},
        extra_rows={"Correlation with the error": rho},
        stats=["regressor_endogeneity", "slope_endogeneity", "copula_strength", "nobs", "n_units"],
        caption=f"Demand for orange juice: {name} model",
        file=args.output / f"copula_mean_group_{name}.tex",
    )
    print(table, end="\n\n")
    return fits


if juice is not None:
    static = six_columns("static", STATIC)
    dynamic = six_columns("dynamic", DYNAMIC)

# %% [markdown]
# ### Is the correction identified?
#
# Price is far from normal, so the copula is strong. But its spread differs between stores, which
# can pass for non-normality. `unit_scale=True` ranks each store's prices on its own scale. The
# copula and the instrument need not agree, and neither is known to be right.

# %%
if juice is not None:
    result = dynamic["2sCOPE-MG"]
    print(result.summary(), end="\n\n")
    print(result.diagnostics()[["value", "threshold", "ok"]].round(3), end="\n\n")
    print(result.long_run("log(price)").summary(), end="\n\n")
    rescaled = DYNAMIC.replace("copula(log(price))", "copula(log(price), unit_scale=True)")
    variants = {
        "As above": result,
        "Store scales": hetiv.fit(rescaled, juice, time="week"),
        "Half-panel": hetiv.fit(DYNAMIC, juice, time="week", bias_correction="half_panel"),
    }
    print(hetiv.table(variants, drop="Intercept", rename=LABELS, stats=["copula_strength"]))

# %% [markdown]
# ### The paper's figures
#
# What is ranked, against a normal curve; the stores' elasticities; and those against each store's
# price variation, a pattern that biases fixed effects.

# %%
if juice is not None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    result.plot_normality(ax=left)
    result.plot_units(ax=middle)
    result.plot_slopes(ax=right)
    figure.savefig(args.output / "copula_mean_group.png", dpi=150)

# %% [markdown]
# ### Every brand
#
# Like the paper's Table 11 across categories. Some brands are featured in all stores at once, which
# the week effects absorb, so the only promotion term is the deal.

# %%
if args.brands is None:
    print("For a row on each brand, pass --brands: those data before summing, with the columns")
    print("store, week, brand, logmove, price and deal.")
else:
    brands = hetiv.by_group(
        hetiv.fit,
        "logmove ~ copula(log(price)) + deal + lag(logmove) + C(week) | het(store, log(price))",
        pd.read_csv(args.brands),
        by="brand",
        time="week",
        n_jobs=args.jobs,
    )
    table = brands.table(
        keep="log(price)",
        verdicts=True,
        stats=["copula_strength", "n_units"],
        rename=LABELS | {"logmove": "log ounces sold"},
        caption="2sCOPE-MG for each brand of orange juice",
        file=args.output / "copula_mean_group_brands.tex",
    )
    print(table)
    ax = brands.plot("log(price)")
    ax.set_ylabel("Brand")
    ax.figure.savefig(args.output / "copula_mean_group_brands.png", dpi=150)
