"""Every link within the manual leads somewhere, and the code that it teaches runs."""

import re
from functools import cache
from pathlib import Path

import flatbuffers
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as tflite

from vitalgate import api
from vitalgate.api import testing

ROOT = Path(__file__).parents[1]


def anchors(page):
    titles = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))],
    ids=lambda page: page.name,
)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def taught(word):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/plugins.md").read_text(), re.S)
    return next(block for block in blocks if word in block)


def test_the_policy_that_is_taught_is_the_example():
    assert (
        (ROOT / "examples/tremor/vitalgate_tremor_alarm.py").read_text().endswith(taught("SHAKING"))
    )


def averaging_model():
    """The smallest TFLite model of the right shape: the mean of its input."""

    def make(kind, **fields):
        made = kind()
        vars(made).update(fields)
        return made

    axes = make(tflite.BufferT, data=np.array([1, 2], np.int32).view(np.uint8))
    tensors = [
        make(tflite.TensorT, shape=[1, 100, 3]),
        make(tflite.TensorT, shape=[2], type=tflite.TensorType.INT32, buffer=1),
        make(tflite.TensorT, shape=[1]),
    ]
    mean = make(tflite.OperatorT, inputs=[0, 1], outputs=[2])
    graph = make(tflite.SubGraphT, tensors=tensors, inputs=[0], outputs=[2], operators=[mean])
    code = make(tflite.OperatorCodeT, builtinCode=tflite.BuiltinOperator.MEAN)
    parts = {"operatorCodes": [code], "subgraphs": [graph], "buffers": [tflite.BufferT(), axes]}
    builder = flatbuffers.Builder()
    builder.Finish(make(tflite.ModelT, version=3, **parts).Pack(builder), b"TFL3")
    return bytes(builder.Output())


def test_the_tflite_detector_that_is_taught_runs(tmp_path):
    (tmp_path / "seizure.tflite").write_bytes(averaging_model())
    names = vars(api) | {"np": np, "cache": cache, "files": lambda _: tmp_path, "Interpreter": None}
    names["SEIZURE"] = api.Kind("seizure", label="Seizure")
    exec(taught("Interpreter"), names)

    accel = testing.frame("accel", np.tile([0, 0.5, 1], (400, 1)), rate_hz=50)
    assert [each.value for each in testing.run([names["seizure"]], [accel])] == [0.5] * 3
