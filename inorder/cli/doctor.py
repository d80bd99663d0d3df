"""`inorder doctor`."""

from typing import Annotated

import typer

from inorder.cli.server import DataDirOption
from inorder.cli.shared.options import AsJson


def doctor(
    send_to: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Send a real test email to this address.")
    ] = None,
    data_dir: DataDirOption = None,
    as_json: AsJson = False,
) -> None:
    """Check the database, the secret key and SMTP.

    Run it with the server's settings. It changes nothing.
    """
    from inorder.cli.shared.errors import Failed
    from inorder.cli.shared.terminal import counted
    from inorder.doctor.examine import examine
    from inorder.doctor.findings import show_findings

    findings = examine(data_dir, send_to)
    show_findings(findings, as_json)
    if failures := sum(finding.result == "fail" for finding in findings):
        raise Failed(f"{counted(failures, 'check')} failed.")
