"""Write docs/reference.md from the docstrings, and docs/command-line.md from the command's parser.

Each page keeps what stands above its MARKER. Docstrings follow Google's convention, with these additions:

- Arguments that share a description share an entry, as in "con, where: As in `subduck.fit`."
- A public name in backticks becomes a link to its heading, and "docs/data.md" becomes a link to that page.
- An "Example:" section is Python, which the tests of the manual run.

Signatures are shown without their types, whose text differs between versions of Python and of the libraries.
"""

import argparse
import functools
import inspect
import json
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import subduck
from subduck.caching import cached_property
from subduck.cli.parser import build_parser
from subduck.engines import Statement
from subduck.results.evaluation import Evaluation
from subduck.results.inference import TermTests, WaldTest
from subduck.sklearn import SubduckClassifier

DOCS = Path(__file__).parents[1] / "docs"
MARKER = "<!-- `make reference` writes the rest of this page from the source code. Edit that instead. -->"
WIDTH = 120
# Code is not wrapped by a browser, so signatures are kept narrower than prose.
SIGNATURE_WIDTH = 88

# Users get these from a call or from subduck.sklearn, so they are not in subduck.__all__.
OTHER_CLASSES = (Evaluation, Statement, SubduckClassifier, TermTests, WaldTest)
# The methods of models, methods and errors serve the library. Those of these classes serve the user.
CLASSES_WITH_MEMBERS = (subduck.Fit, subduck.Fits, subduck.Path, subduck.Plan, SubduckClassifier, TermTests)

# Each topic has its opening sentences, if any, and its names in order.
TOPICS = {
    "Fitting": ("", "subduck.fit subduck.fit_many subduck.fit_path subduck.plan"),
    "Models": (
        "Pass one of these immutable objects to `subduck.fit` as `model`. See docs/models.md for how to choose.",
        """Logistic Probit Cloglog Binomial Softmax Multinomial Poisson NegativeBinomial Gaussian Gamma Tweedie
        Quantile DWD SquaredHinge""",
    ),
    "Sampling methods": (
        "Pass one of these immutable objects to `subduck.fit` as `method`. See docs/methods.md for how they work.",
        "Corrected OSMAC MROSS IBOSS Uniform",
    ),
    "Coefficients and tests": (
        "",
        """Fit Fit.summary Fit.tidy Fit.params Fit.bse Fit.tvalues Fit.pvalues Fit.conf_int Fit.cov_params
        Fit.odds_ratios Fit.fixef Fit.contrast Fit.wald_test WaldTest Fit.wald_test_terms TermTests TermTests.table
        TermTests.summary_frame""",
    ),
    "What was fitted": (
        "",
        """Fit.formula Fit.endog_names Fit.model Fit.classes Fit.transforms Fit.cov_type Fit.nobs Fit.ndropped
        Fit.nclusters Fit.df_resid Fit.dispersion""",
    ),
    "Accuracy and cost": (
        "",
        """Fit.gap Fit.bse_noise Fit.method Fit.route Fit.passes Fit.scans Fit.rows_fetched Fit.sample Fit.centroids
        Fit.statements Statement""",
    ),
    "Predictions and effects": ("", "Fit.predict Fit.marginal_effects Fit.relativities"),
    "Checking a fit": ("", "Fit.evaluate Evaluation subduck.compare"),
    "Plots": (
        "The plots need the extra `plot`, and each returns a matplotlib figure. See docs/checking.md.",
        """Fit.plot_coefficients Fit.plot_event_study Fit.plot_effect Fit.plot_calibration Fit.plot_lift
        Fit.plot_residuals Fit.plot_sample""",
    ),
    "SQL and databases": (
        "",
        """Fit.to_sql Fit.to_select_list Fit.to_query Fit.to_macro Fit.write_predictions Fit.to_frame
        Fit.write_coefficients Fit.write_effects subduck.register_functions subduck.check CheckReport""",
    ),
    "Saving and updating": ("", "Fit.save Fit.to_json subduck.load subduck.loads Fit.update Fit.updatable"),
    "Many fits": (
        "",
        """Fits Fits.failures Fits.to_frame Fits.predict Fits.write_predictions Fits.write_coefficients Fits.save
        Fits.to_json Fits.passes Fits.rows_fetched Fits.statements""",
    ),
    "Paths of penalties": ("", "Path Path.coefficients Path.table Path.select Path.plot Path.passes"),
    "Plans": (
        "",
        "Plan Plan.run Plan.scan_sql Plan.finish Plan.scores_sql Plan.save Plan.pilot_params Plan.statements",
    ),
    "scikit-learn": (
        "",
        """SubduckClassifier SubduckClassifier.fit SubduckClassifier.predict SubduckClassifier.predict_proba
        SubduckClassifier.decision_function""",
    ),
    "Errors and warnings": (
        "See docs/limits.md for the usual causes of each, and what to do about them.",
        """SubduckError ArgumentError FormulaError SourceError DataError SeparationError LimitError ConvergenceError
        EngineError StorageError MissingExtraError SubduckWarning AliasingWarning ToleranceWarning DataWarning""",
    ),
}


@dataclass(frozen=True)
class Docstring:
    paragraphs: list[str]
    arguments: dict[tuple[str, ...], str]  # each description, by the names that share it
    attributes: dict[tuple[str, ...], str]
    example: str

    @classmethod
    def of(cls, value):
        """Parse an object's own docstring, which is empty if it has none."""
        text = inspect.cleandoc(value.__doc__ or "")
        # A dataclass without a docstring is given its signature as one.
        if inspect.isclass(value) and text.startswith(f"{value.__name__}("):
            text = ""
        prose, *parts = re.split(r"^(Args|Attributes|Example):\n", text, flags=re.MULTILINE)
        sections = dict(zip(parts[::2], map(textwrap.dedent, parts[1::2]), strict=True))
        return cls(
            paragraphs=[paragraph for paragraph in prose.split("\n\n") if paragraph.strip()],
            arguments=_entries(sections.get("Args", "")),
            attributes=_entries(sections.get("Attributes", "")),
            example=sections.get("Example", "").strip(),
        )


def _entries(section):
    entries = {}
    for entry in re.findall(r"^\S.*(?:\n .*)*", section, re.MULTILINE):
        names, _, description = entry.partition(":")
        entries[tuple(names.split(", "))] = description.strip()
    return entries


def _members(kind):
    """Return a class's public methods and properties by name, without those that another library gives it."""
    members = {}
    for name in dir(kind):
        if name.startswith("_"):
            continue
        member = getattr(kind, name)
        function = member
        if isinstance(member, property):
            function = member.fget
        elif isinstance(member, cached_property):
            function = member.func
        if inspect.isfunction(function) and function.__module__.startswith("subduck"):
            members[name] = member
    return members


@functools.cache
def public_objects():
    """Return everything that the reference describes, by its heading."""
    found = {kind.__name__: kind for kind in OTHER_CLASSES}
    for name in subduck.__all__:
        value = getattr(subduck, name)
        found[name if inspect.isclass(value) else f"subduck.{name}"] = value
    for kind in CLASSES_WITH_MEMBERS:
        found |= {f"{kind.__name__}.{name}": member for name, member in _members(kind).items()}
    return found


def parameters(value):
    """Return the parameters of a function, or of a class that users call, and None for anything else."""
    is_called = inspect.isclass(value) and issubclass(
        value, subduck.models.Model | subduck.methods.Method | SubduckClassifier
    )
    if not (is_called or inspect.isfunction(value)):
        return None
    return [parameter for parameter in inspect.signature(value).parameters.values() if parameter.name != "self"]


def commands():
    """Return the parser of each command, by its name."""
    (action,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return action.choices


def _anchor(heading):
    return re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-"))


def _wrapped(text, first="", rest="", width=WIDTH):
    """Wrap text without breaking a line inside code or a link."""
    joined = re.sub(r"`[^`]*`|\[[^]]*\]\(", lambda match: match[0].replace(" ", "\0"), " ".join(text.split()))
    lines = textwrap.fill(
        joined, width, initial_indent=first, subsequent_indent=rest, break_long_words=False, break_on_hyphens=False
    )
    return lines.replace("\0", " ")


def _linked(text):
    def link(code):
        return f"[{code[0]}](#{_anchor(code[1])})" if code[1] in public_objects() else code[0]

    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", re.sub(r"`([^`]*)`", link, text))


def _bullet(names, description):
    label = ", ".join(f"`{name}`" for name in names)
    return _wrapped(f"{label}: {description}", "- ", "  ")


def _signature(heading, value):
    parts = []
    for parameter in parameters(value):
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if parameter.kind is parameter.VAR_KEYWORD:
            parts.append(f"**{parameter.name}")
        elif parameter.default is parameter.empty:
            parts.append(parameter.name)
        else:
            show = json.dumps if isinstance(parameter.default, str) else repr
            parts.append(f"{parameter.name}={show(parameter.default)}")
    name = heading
    if inspect.isclass(value):
        name = f"subduck.{heading}" if heading in subduck.__all__ else f"{value.__module__}.{heading}"
    call = _wrapped(f"{name}({', '.join(parts)})", rest="    ", width=SIGNATURE_WIDTH)
    return f"```text\n{call}\n```"


def _blocks_of_name(heading):
    value = public_objects()[heading]
    docstring = Docstring.of(value)
    yield f"### {heading}"
    if parameters(value) is not None:
        yield _signature(heading, value)
    for paragraph in docstring.paragraphs:
        yield _wrapped(_linked(paragraph))
    if inspect.isclass(value) and issubclass(value, Exception):
        parents = " and ".join(f"`{parent.__name__}`" for parent in value.__bases__)
        yield _linked(f"It is a subclass of {parents}.")
    if docstring.arguments:
        yield "\n".join(_bullet(names, _linked(text)) for names, text in docstring.arguments.items())
    if docstring.attributes:
        yield "It has these attributes:"
        yield "\n".join(_bullet(names, _linked(text)) for names, text in docstring.attributes.items())
    if docstring.example:
        yield f"```python\n{docstring.example}\n```"


def _blocks_of_reference():
    yield "\n".join(f"- [{topic}](#{_anchor(topic)})" for topic in TOPICS)
    for topic, (opening, names) in TOPICS.items():
        yield f"## {topic}"
        if opening:
            yield _wrapped(_linked(opening))
        for heading in names.split():
            yield from _blocks_of_name(heading)


def _spellings(action):
    """Return the ways to write an argument of the command, such as "--seed SEED"."""
    value = action.metavar or action.dest.upper()
    if action.choices:
        value = "|".join(action.choices)
    if not action.option_strings:
        return [f"{value}..." if action.nargs == "+" else value]
    return [flag if action.nargs == 0 else f"{flag} {value}" for flag in action.option_strings]


def _sentence(help_text):
    """Return help as a sentence. Flags and quotations become code, whose dashes and quotes Sphinx leaves alone."""
    text = re.sub(r"""(?<!\S)(--[a-z-]+|"[^"]*"|'[^']*'|\w+=[\w.]+)""", r"`\1`", help_text.removesuffix("."))
    return f"{text[0].upper()}{text[1:]}."


def _blocks_of_command_line():
    described = {}  # the first command to have each flag with this help
    for name, command in commands().items():
        actions = [action for action in command._actions if action.dest != "help"]
        required = [action for action in actions if action.required]
        usage = [_spellings(action)[0] for action in required]
        if len(required) < len(actions):
            usage.append("[flags]")
        yield f"## subduck {name}"
        yield f"```text\n{' '.join(['subduck', name, *usage])}\n```"
        yield _wrapped(_sentence(command.description))

        bullets = []
        repeated = {}  # the flags that each earlier command has described
        for action in [*required, *(action for action in actions if not action.required)]:
            first = described.setdefault((*action.option_strings, action.help), name)
            if first == name or action.required:
                bullets.append(_bullet(_spellings(action), _sentence(action.help)))
            else:
                repeated.setdefault(first, []).append(f"`{action.option_strings[0]}`")
        if bullets:
            yield "\n".join(bullets)
        for first, flags in repeated.items():
            yield _wrapped(f"It shares these flags with [`subduck {first}`](#subduck-{first}): {', '.join(flags)}.")


PAGES = {"reference.md": _blocks_of_reference, "command-line.md": _blocks_of_command_line}


def generated(page):
    """Return the whole text that a page should have."""
    opening, _ = (DOCS / page).read_text("utf-8").split(MARKER)
    return opening + "\n\n".join([MARKER, *PAGES[page]()]) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        (DOCS / page).write_text(generated(page), "utf-8")
