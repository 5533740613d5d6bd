"""A description of the public surface. tests/released.json is this, taken from the last release."""

import inspect

MEMBERS = {
    "Model": "replace with_rule with_effect",
    "Catalogue": "select",
    "Result": "save to_arviz figure",
    "Check": "save figure",
    "Network": "save to_sbi figure",
    "MockBatch": "save",
    "SbiProblem": "simulator observation",
    "LogPosterior": "log_likelihood gradient prior_transform",
}
_DOCUMENTED = (
    "parameters columns counts truth notes correlations summary passed draws posterior distances model catalogue"
)


def _arguments(function):
    described = {}
    for place, (name, own) in enumerate(inspect.signature(function).parameters.items()):
        kind = "KEYWORD_ONLY" if own.kind is own.KEYWORD_ONLY else f"{own.kind.name} {place}"
        described[name] = f"{kind} = {'required' if own.default is own.empty else repr(own.default)}"
    return described


def _commands(command, path=()):
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, (*path, name))
    flags = {}
    for own in command.params:
        default = own.default if isinstance(own.default, str | int | float) and own.default else None
        flags |= {flag: [own.required, default] for flag in (*own.opts, *own.secondary_opts)}
        flags |= {f"{own.opts[0]}={choice}": [] for choice in getattr(own.type, "choices", ())}
    yield " ".join(path), flags


def surface(package, root_command):
    public = {name: getattr(package, name) for name in package.__all__}
    functions = {name: own for name, own in public.items() if inspect.isfunction(own)}
    functions |= {
        f"{owner}.{name}": getattr(public[owner], name) for owner in MEMBERS for name in MEMBERS[owner].split()
    }
    members = {}
    for name, own in ((name, own) for name, own in public.items() if inspect.isclass(own)):
        fields = {*getattr(own, "__dataclass_fields__", ()), *getattr(own, "model_fields", ())}
        members[name] = sorted(key for key in fields | (set(dir(own)) & set(_DOCUMENTED.split())) if key[0] != "_")
    arguments = {name: _arguments(function) for name, function in functions.items()}
    return {"functions": arguments, "members": members, "commands": dict(_commands(root_command))}


def keys_of(node, path=""):
    if not isinstance(node, dict) or path.endswith("versions."):
        return [path]
    return [key for name, inner in node.items() for key in keys_of(inner, f"{path}{name}.")]


def summaries(cs, model):
    quiet, mock = {"progress": False}, cs.simulate(model)
    run = cs.run(mock, model, simulations=4000, epochs=3, **quiet)
    checks = {name: run[name] for name in ("nuts", "npe", "npe-reweighted", "network", "compare")} | {
        "run": run,
        "predictive": cs.validate_predictive(run["nuts"], **quiet),
        "coverage": cs.validate_coverage(network=run["network"], mocks=10, **quiet),
        "bias": cs.validate_bias(network=run["network"], mocks=10, **quiet),
        "on mocks": cs.compare_on_mocks(run["network"], mocks=2, **quiet),
    }
    checks["conditional"] = cs.fit(mock, model.replace({"likelihood": "conditional"}), **quiet)
    checks["robustness"] = cs.validate_robustness(checks["conditional"], **quiet)
    anchored = cs.simulate("baseline")
    checks["distances"] = cs.distances(checks["conditional"], anchored, where="population=LMC", **quiet)
    return {name: check.summary for name, check in checks.items()}
