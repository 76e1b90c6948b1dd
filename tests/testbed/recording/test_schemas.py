import enum
import json
from typing import Any, Literal

import msgspec
import pytest
from jsonschema import Draft202012Validator
from mcap.reader import make_reader
from msgspec import Struct

from experiments.storage.run_folder import KINDS
from testbed.recording.schemas import ViewerSchema
from tests.labs import shared_run

REQUEST = "timeline=[{at: 0.5, service: request}]"


def offered(schema, path=""):
    """The fields that Lichtblick's `parseJsonSchema` offers. This fails wherever that throws."""
    assert schema["type"] == "object"
    for name, field in schema["properties"].items():  # it throws on an object without `properties` too
        assert "oneOf" not in field and field.get("contentEncoding", "base64") == "base64"
        if field["type"] == "array":
            field = field["items"]
            assert "contentEncoding" not in field
        if field["type"] == "object":
            yield from offered(field, f"{path}{name}.")
        else:
            assert field["type"] in ("boolean", "string", "number", "integer")
            yield path + name


class Colour(enum.Enum):
    RED = "red"


class Pair(Struct, array_like=True):
    name: str
    size: int


class Odd(Struct):
    """The forms that a kind might come to hold."""

    mixed: int | str = 1
    number: int | float = 1
    choice: Literal["a", "b"] = "a"
    loose: Literal["a", 1] = 1
    colour: Colour = Colour.RED
    point: tuple[float, int] = (0.5, 1)
    pairs: list[Pair] = msgspec.field(default_factory=lambda: [Pair("a", 1)])
    blob: bytes = b"a"
    blobs: tuple[bytes, ...] = (b"a",)
    anything: Any = None
    table: dict[str, float] = {}
    nothing: None = None
    maybe: float | None = None
    matrix: list[list[float]] | None = None
    cube: list[list[list[float]]] = []
    children: "list[Odd]" = []


@pytest.mark.parametrize("kind", [*KINDS, Odd, Pair])
def test_every_kind_passes_the_viewer_s_rule(kind):
    schema = json.loads(ViewerSchema(kind, {"cars": ["a"]}).text)
    Draft202012Validator.check_schema(schema)
    list(offered(schema))


@pytest.mark.parametrize(
    ("message", "copies"),
    [
        (Odd(), {}),
        (Odd(maybe=0.0, matrix=[[1, 2], [], [3e-9]]), {"maybe_flat": 0.0, "matrix_flat": [1, 2, 3e-9]}),
        (Odd(matrix=[], children=[Odd()], table={"a": 1}), {"matrix_flat": []}),
    ],
)
def test_only_what_the_rule_cannot_express_is_left_out_and_messages_only_gain(message, copies):
    viewer, encoded = ViewerSchema(Odd, {}), msgspec.json.encode(message)
    schema, written = json.loads(viewer.text), json.loads(viewer.extended(encoded))
    assert list(offered(schema)) == [
        "number",
        "choice",
        "colour",
        "point",
        "blob",
        "maybe_flat",
        "matrix_flat",
    ]
    assert written == json.loads(encoded) | copies
    Draft202012Validator(schema).validate(written)


@pytest.mark.parametrize("sent", [b"", b"[1]", b"{", b'{"matrix":"]"}', b'{"matrix":7}', b"\xff"])
def test_a_faulty_peer_s_bytes_are_stored_as_they_came(sent):
    assert ViewerSchema(Odd, {}).extended(sent) == sent


def test_a_viewer_is_offered_what_people_plot():
    with (shared_run("degrade_gps", "duration=1", REQUEST).folder / "run.mcap").open("rb") as file:
        reader = make_reader(file)
        fields = {s.name: set(offered(json.loads(s.data))) for s in reader.get_summary().schemas.values()}
        steps = [json.loads(m.data) for _, _, m in reader.iter_messages(topics=["/target/Estimate"])]
    assert {"state", "certified", "requested_flat", "covariance_flat", "payments.rsu1"} <= fields["Estimate"]
    assert "cars.target.position" in fields["Truth"] and "speed_flat" in fields["DriveReading"]
    for step in steps:
        assert step.get("requested_flat") == step["requested"]
        assert step["covariance_flat"] == [value for row in step["covariance"] for value in row]
