"""`vitalgate enroll`: learning a person from recordings."""

from typing import Annotated

import typer

from vitalgate.api import EnrolmentError, VitalgateError
from vitalgate.cli.options import (
    ColumnsOption,
    ConfigOption,
    DataDirOption,
    Files,
    RateOption,
    UnitsOption,
    file_hints,
    load_config,
    load_plugins,
    read_recording,
    warn,
)
from vitalgate.engine.offline import windows_of
from vitalgate.store import open_store
from vitalgate.store.people import clean_name


def enroll(
    name: Annotated[str, typer.Argument(help="The person; created if new.")],
    files: Files,
    data_dir: DataDirOption = None,
    config: ConfigOption = None,
    rate: RateOption = None,
    units: UnitsOption = None,
    columns: ColumnsOption = None,
) -> None:
    """Learn a person from their recordings. Running this records that they consent."""
    name = clean_name(name)
    hints = file_hints(rate, units, columns)
    file = load_config(config, data_dir)
    settings, plugins = file.gateway, load_plugins(file)
    recordings = [list(read_recording(path, plugins, hints).frames) for path in files]
    signals = {frame.signal for frames in recordings for frame in frames}

    templates, refusals = {}, []
    for detector in plugins.plan.enrolling_from(signals):
        assert detector.enroll is not None
        stacks = [
            stack for frames in recordings for stack in windows_of(plugins.plan, detector, frames)
        ]
        try:
            templates[detector.name] = detector.enroll(stacks)
        except EnrolmentError as error:
            refusals.append(f"{detector.name}: {error}")
    if not templates:
        nothing = (
            f"nothing can be learned from {', '.join(sorted(signals))}; record a walk or a pulse,"
            " or enrol by name alone with `vitalgate people add`"
        )
        raise VitalgateError(f"{name} was not enrolled: {'; '.join(refusals) or nothing}")

    with open_store(settings.data_dir, settings.key_file) as store:
        person = store.people.enroll(name, templates.items())
    for refusal in refusals:
        warn(refusal)
    print(f"Enrolled {person.name} (wearer id {person.id}): {', '.join(templates)}.")
