"""Write the YAML files, `dcv.options` and docs/settings.md from the dataclasses of the settings.

python -m docs.settings
"""

import ast
import inspect
import itertools
import textwrap
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

import yaml

from dcv import cases
from dcv.cascade.settings import CascadeSettings
from dcv.data.solving import DataSettings
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.simulator import SimulatorSettings
from dcv.methods import BUILT_IN as METHODS
from dcv.methods.neural import Neural
from dcv.settings import Auto, spelt_out
from dcv.stages.plan import BUILT_IN as STAGES
from dcv.tracking import WandbSettings
from dcv.training.trainer import TrainerSettings

ROOT = Path(__file__).parents[1]
ORIGIN = "`make settings` writes this file from the settings' dataclasses. Edit those."
GROUPS = {"network": "mlp", "loss": "auto", "optimizer": "auto"}  # each has YAML files of its own
CASE_DEFAULTS = [getattr(cases, name)().defaults for name in cases.__all__]


class Setting(NamedTuple):
    name: str
    default: Any
    meaning: str


def settings_of(kind: type) -> list[Setting]:
    """Return the fields of a dataclass, its own before those that it inherits."""
    meanings: dict[str, str] = {}
    for base in (base for base in kind.__mro__ if base.__module__.startswith("dcv.")):
        (definition,) = ast.parse(inspect.getsource(base)).body
        assert isinstance(definition, ast.ClassDef)
        for field, text in itertools.pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                meaning = " ".join(ast.literal_eval(text.value).split())
                meanings.setdefault(ast.unparse(field.target), meaning)
    defaults = spelt_out(kind())
    if missing := defaults.keys() - meanings.keys():
        raise ValueError(f"These settings of {kind.__name__} need a docstring: {sorted(missing)}")
    return [Setting(name, defaults[name], text) for name, text in meanings.items()]


def written(value: Any) -> str:
    """Write a value as YAML. An empty mapping is null, as Hydra would add no keys to it."""
    return yaml.safe_dump([None if value == {} else value], default_flow_style=True).strip()[1:-1]


def yaml_file(kind: type, section: str, *head: str) -> str:
    """A setting that some built-in case has its own default for is shown as `auto`."""
    by_case = {name for defaults in CASE_DEFAULTS for name in defaults.get(section, ())}
    lines = [f"# {ORIGIN}", *head]
    for name, default, meaning in settings_of(kind):
        if not (name in GROUPS and issubclass(kind, Neural)):
            lines += textwrap.wrap(meaning, 100, initial_indent="# ", subsequent_indent="# ")
            lines.append(f"{name}: {'auto' if name in by_case else written(default)}")
    return "\n".join(lines) + "\n"


def annotation(hint: Any) -> list[str]:
    """Return the alternatives of a type, as wide as what `configured` accepts for it."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Auto:
        return ['Literal["auto"]']
    if origin in (Union, types.UnionType):
        return [word for argument in arguments for word in annotation(argument)]
    if origin is Literal:
        return [f"Literal[{word!r}]".replace("'", '"') for word in arguments]
    if origin is list and (arguments[0] is float or get_args(arguments[0]) == (float,)):
        return ["ArrayLike"]
    if origin in (list, dict):
        inner = " | ".join(dict.fromkeys(annotation(arguments[-1])))
        return [f"Sequence[{inner}]" if origin is list else f"Mapping[str, {inner}]"]
    return ["None" if hint is type(None) else hint.__name__]


def typed_dict(name: str, section: str, kinds: Iterable[type]) -> str:
    alternatives: dict[str, list[str]] = defaultdict(list)
    for kind in kinds:
        hints = get_type_hints(kind, include_extras=True)
        for field in fields(kind):
            alternatives[field.name] += annotation(hints[field.name])
    lines = [f"class {name}(TypedDict, total=False):", f'    """The `{section}` section."""', ""]
    for key, given in alternatives.items():
        words = [word[8:-1] for word in dict.fromkeys(given) if word.startswith("Literal")]
        union = [word for word in dict.fromkeys(given) if not word.startswith(("Literal", "None"))]
        union += [f"Literal[{', '.join(words)}]"] * bool(words) + ["None"] * ("None" in given)
        lines.append(f"    {key}: {'Any' if 'Any' in union else ' | '.join(union)}")
    return "\n".join(lines) + "\n"


def options_module() -> str:
    head = f'''"""The options of `dcv.fit` and `dcv.evaluate`, explained in docs/settings.md.

{ORIGIN}
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike
'''
    data = typed_dict("DataOptions", "data", [DataSettings])
    evaluation = typed_dict(
        "EvaluationOptions", "evaluation", [EvaluationSettings, SimulatorSettings]
    )
    method = typed_dict("MethodOptions", "method", METHODS.values())
    return "\n\n".join([head, data, evaluation, method])


def table(settings: Iterable[Setting]) -> str:
    rows = (f"| `{name}` | `{written(default)}` | {text} |" for name, default, text in settings)
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])


def shared_table(methods: dict[str, Any]) -> str:
    """Return one table for several methods, which says who takes each setting."""
    takers = defaultdict(list)
    for method, kind in methods.items():
        for name, default, meaning in settings_of(kind):
            takers[name, written(default), meaning].append(f"`{method}`")
    rows = [
        (name, default, "all" if len(who) == len(methods) else ", ".join(who), meaning)
        for (name, default, meaning), who in takers.items()
    ]
    rows.sort(key=lambda row: row[2] != "all")
    lines = ("| `{}` | `{}` | {} | {} |".format(*row) for row in rows)
    return "\n".join(["| Key | Default | Methods | Meaning |", "|---|---|---|---|", *lines])


def page() -> Iterator[str]:
    static = settings_of(CascadeSettings)
    neural = {name: kind for name, kind in METHODS.items() if issubclass(kind, Neural)}
    others = {name: kind for name, kind in METHODS.items() if name not in (*neural, "mpc")}
    yield f"# Settings\n\n<!-- {ORIGIN} -->"
    yield (
        "These are the keys of the [configuration](configuration.md), and the options of\n"
        "[`dcv.fit` and `dcv.evaluate`](api.md). `auto` is chosen for the case, and is the same as "
        "leaving a setting out.\nA case's own `defaults` take the place of any setting that you "
        "leave out."
    )
    yield from ("## `data`", table(settings_of(DataSettings)), "## `evaluation`")
    yield table(setting for setting in settings_of(EvaluationSettings) if setting not in static)
    yield from ("These are for [static cases](static.md).", table(static))
    yield from ("## `trainer`", table(settings_of(TrainerSettings)))
    yield "Any other argument of Lightning's Trainer can be set too, such as `trainer.max_time`."
    yield from ("## Neural methods", shared_table(neural))
    yield "## Stages\n\n[The plan of a fit](stages.md) says how these are put together."
    for name, kind in STAGES.items():
        yield from (f"### `{name}`", inspect.cleandoc(kind.__doc__ or ""), table(settings_of(kind)))
    yield from ("## `mpc`", table(settings_of(METHODS["mpc"])))
    yield from ("## Linear methods", shared_table(others))
    yield from ("## `logger=wandb`", table(settings_of(WandbSettings)))


def files() -> dict[str, str]:
    """Return the text of each generated file, by its path in the repository."""
    wandb = "_target_: lightning.pytorch.loggers.WandbLogger"
    texts = {
        "conf/data/default.yaml": yaml_file(DataSettings, "data"),
        "conf/evaluation/default.yaml": yaml_file(EvaluationSettings, "evaluation"),
        "conf/trainer/default.yaml": yaml_file(TrainerSettings, "trainer"),
        "conf/logger/wandb.yaml": yaml_file(WandbSettings, "logger", wandb),
        "dcv/options.py": options_module(),
        "docs/settings.md": "\n\n".join(page()) + "\n",
    }
    groups = ["defaults:", "  - _self_", *(f"  - {group}: {it}" for group, it in GROUPS.items())]
    for name, kind in METHODS.items():
        head = [*groups * issubclass(kind, Neural), f"_target_: dcv.methods.{kind.__name__}"]
        texts[f"conf/method/{name}.yaml"] = yaml_file(kind, name, *head)
    return texts


if __name__ == "__main__":
    for path, text in files().items():
        (ROOT / path).parent.mkdir(exist_ok=True)
        (ROOT / path).write_text(text, encoding="utf-8")
