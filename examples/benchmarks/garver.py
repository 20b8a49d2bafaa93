"""The cost of `coplan plan garver` in each published study."""

from measure import machine, measured

STUDIES = {
    "A1": "",
    "A2": "--dispatch scheduled",
    "A3": "--power dc-losses",
    "A4": "--power dc-losses --dispatch scheduled",
    "lines only": "--security lines",
    "B1": "--security all",
    "B2": "--security all --dispatch scheduled",
    "A3, MINLP": "--power dc-losses --form minlp",
    "A3, NLP": "--power dc-losses --form nlp",
}

print(machine(), "\n\n| study | flags | cost |\n|---|---|---|")
for study, flags in STUDIES.items():
    run = measured("plan", "garver", "--quiet", *flags.split())
    print(f"| {study} | {flags and f'`{flags}`'} | {run['total_cost']:.0f} |", flush=True)
