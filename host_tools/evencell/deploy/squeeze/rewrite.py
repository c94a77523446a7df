"""Chooses what is joined, what keeps its name and what is left alone, and makes a small board's files."""

from pathlib import Path

from evencell.config import paths
from evencell.config.configuration import Configuration
from evencell.deploy import modules
from evencell.deploy.compiler import compile_source, narrowed, stripped
from evencell.deploy.squeeze import hazards, linker, shrink, start_up
from evencell.deploy.squeeze.legend import Legend
from evencell.deploy.squeeze.shorten import names_in, names_in_scripts, shorten_locals
from evencell.deploy.syntax import as_text, bare_tree
from evencell.sim.guest import probe

# What code at the REPL, and the host's probes, reach through `app`.
_ALWAYS_NAMED = names_in("""
app.board, app.console.each_second, app.console.period_s, app.console.terminal.busy, app.controller, app.drive
app.estimator, app.pack.soc_ready, app.scan, app.sensors, app.store.log, app.store.record, app.tick
""") | names_in(Path(probe.__file__).read_text(encoding="utf-8"))


def rewritten(
    configuration: Configuration, selection: modules.Selection, files: dict[str, bytes]
) -> tuple[dict[str, bytes], Legend]:
    """`files` has a user's rule, which goes along as it is."""
    rule = configuration.profile.rule
    named = _ALWAYS_NAMED | names_in_scripts() | {name for _, name in configuration.factories.values()}
    if rule:
        named |= names_in(rule.source) | hazards.names_within_reach(rule, selection)
    viper = [name for name in selection.texts if selection.place(name).endswith(".py")]
    files = files | {name: stripped(paths.FIRMWARE / name) for name in modules.SCRIPTS}
    config = configuration.source()
    for module in configuration.parts.values():  # or each part's name and path would stay in RAM
        config = config.replace(f"({module!r}, ", f"({linker.MAIN!r}, ")
    files["config.mpy"] = compile_source(config, "config.py", False)
    files |= {selection.place(name): _with_short_locals(selection.texts[name]) for name in viper}

    units = {name: name for name in selection.texts if name not in viper}  # the module that each goes into
    for number, name in enumerate(units):
        if name in selection.core:
            units[name] = linker.MAIN
        elif name not in selection.staying and name not in named:
            units[name] = linker.borrowed_name(number - len(selection.staying) + len(viper))
    asked_for = _asked_for(
        configuration, [selection.texts[name] for name in units if units[name] != linker.MAIN]
    )
    stand_in = compile_source(linker.stand_in(viper, linker.MAIN), "bms", False)
    files |= {selection.place(name): stand_in for name in asked_for & selection.core - {*viper}}

    parts = tuple(
        shrink.Part(name, selection.paths[name], selection.texts[name], units[name]) for name in units
    )
    if not rule:  # with one, no code is freed
        start_up.check(parts)
    made, legend = shrink.shrunk(parts, named, files.items(), configuration.build_id)
    for name, data in made.items():
        files[selection.place(name) if name in selection.texts else name.replace(".", "/") + ".mpy"] = data
    return files, legend


def is_rewritten(files: dict[str, bytes]) -> bool:
    return linker.MAIN.replace(".", "/") + ".mpy" in files


def _with_short_locals(source: str) -> bytes:
    tree = bare_tree(source)
    shorten_locals(tree)
    return narrowed(as_text(tree))


def _asked_for(configuration: Configuration, sources: list[str]) -> set[str]:
    """The modules that these sources, the scripts, the configuration or the user's rule ask for by name."""
    rule = configuration.profile.rule
    texts = [*sources, *map(modules.text_of, paths.FIRMWARE.glob("*.py")), rule.source if rule else ""]
    names = {name for text in texts for name in modules.imports(bare_tree(text), nested=True)}
    return {
        configuration.profile.controller,
        *configuration.parts.values(),
        *names,
        *(name.rpartition(".")[0] for name in names),
    }
