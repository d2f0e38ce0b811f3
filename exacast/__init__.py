"""`exacast`, the tool that people type.

cli/       the commands, each a few lines that call what follows
render     reports as text; `--json` prints the same data
check      validating node and lab files
stream     the test stream of `send` and `recv`
demo       a lab, a stream through it, and what came of it
lab/       multi-AS labs in network namespaces
"""

__all__: list[str] = []
