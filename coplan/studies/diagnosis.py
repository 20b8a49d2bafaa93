"""Say why a case has no plan."""

from typing import Any

from coplan.case.survey import survey


def explain_infeasibility(study: Any, fixed: Any) -> str:
    """Why no plan serves the case, in the planner's terms."""
    findings = [finding.text for finding in survey(study.case) if finding.fatal]
    return "\n".join(["no plan serves this case", *(f"- {text}" for text in findings)])
