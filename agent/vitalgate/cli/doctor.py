"""`vitalgate doctor`."""

import json
from dataclasses import asdict

import typer

from vitalgate.api import VitalgateError
from vitalgate.cli.options import ConfigOption, DataDirOption, JsonOption


def doctor(
    config: ConfigOption = None, data_dir: DataDirOption = None, as_json: JsonOption = False
) -> None:
    """Check the config and this machine, and say how to fix each fault. Exits with 1 on any."""
    # Imported here so that the other commands need not wait for the MQTT and D-Bus libraries.
    from vitalgate.features.doctor.examine import examine

    if config and not config.is_file():
        raise VitalgateError(f"{config}: no such file; `vitalgate init` writes one")
    failed = False
    for finding in examine(config, data_dir):
        failed |= finding.status == "fail"
        if as_json:
            print(json.dumps(asdict(finding)), flush=True)
            continue
        print(f"{finding.status:<5} {finding.check:<12} {finding.detail}", flush=True)
        if finding.fix:
            print(f"{'':<18} Fix: {finding.fix}", flush=True)
    raise typer.Exit(int(failed))
