import json
import re
from typing import Annotated, Literal

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Meta, field

from testbed.errors import InputError
from testbed.files import parse_document, read_document
from testbed.schema.inventory import Arena, Inventory, Section


class Noise(Section, frozen=True):
    sigma: Annotated[float, Meta(gt=0)] = 1.0
    bias: float = 0.0


class Event(Section, frozen=True):
    at: float
    gps: Literal["restore"] | Noise | None = None


class Plan(Section, frozen=True):
    version: Literal[1] = 1
    name: str = ""
    serial: str | int | None = None
    mode: Literal["fast", "slow"] = "fast"
    loop: bool = False
    level: int | list[float] = 1
    prices: dict[int, float] = field(default_factory=dict)
    noise: Noise = field(default_factory=Noise)
    cars: dict[str, Noise] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    arena: Arena | None = None
    weights: list[float] = field(default_factory=list)


def plan(text, *overrides, check=None):
    document = parse_document(text, "plan.yaml")
    for override in overrides:
        document.override(*override.split("=", 1))
    return document.convert(Plan, check)


def errors(text, *overrides, check=None):
    with pytest.raises(InputError) as caught:
        plan(text, *overrides, check=check)
    return str(caught.value).split("\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", Plan()),
        ("Mode: SLOW", Plan(mode="slow")),
        ("name: 1.10", Plan(name="1.10")),
        ("name: no", Plan(name="no")),
        ("name: 2024-01-31", Plan(name="2024-01-31")),
        ("serial: 012345", Plan(serial="012345")),
        ("serial: 12345", Plan(serial=12345)),
        ("serial: '12'", Plan(serial="12")),
        ("loop: Yes", Plan(loop=True)),
        ("level: 010", Plan(level=10)),
        ("level: 2.0", Plan(level=2)),
        ("level: [1e-3, '2', −.5]", Plan(level=[0.001, 2.0, -0.5])),
        ("weights: [1,0,0, 0,1,0]", Plan(weights=[1, 0, 0, 0, 1, 0])),
        ('{"prices": {"1": 2}}', Plan(prices={1: 2.0})),
        ("noise:\nevents:\narena:\ncars: {007: }", Plan(cars={"007": Noise()})),
        ("events: [{at: 1, gps: Restore}]", Plan(events=[Event(at=1, gps="restore")])),
        ("events: [{at: 1, gps: {sigma: 2}}]", Plan(events=[Event(at=1, gps=Noise(sigma=2))])),
        ("---\nmode: slow\n---\n", Plan(mode="slow")),
        ("mode:\tslow\t# lined up with tabs\n\t\nloop: on\t\n", Plan(mode="slow", loop=True)),
        ("mode:\xa0slow\nnoise:\n\xa0\xa0sigma: 2", Plan(mode="slow", noise=Noise(sigma=2))),
        ("name: “lap 1”", Plan(name="lap 1")),
    ],
)
def test_values_are_read_as_people_mean_them(text, expected):
    assert plan(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nnoise:\n  sigm: 1", "plan.yaml:3: noise.sigm: unknown key; did you mean `sigma`?"),
        ("noise: {zzz: 1}", "plan.yaml:1: noise.zzz: unknown key; the keys here are sigma, bias"),
        ("name: a\n\nname: b", "plan.yaml:3: name: duplicate key, on lines 1 and 3"),
        ("name: a\nNAME: b", "plan.yaml:2: NAME: duplicate key, on lines 1 and 2"),
        ("prices:\n  1: 2\n  '1': 3", "plan.yaml:3: prices.1: duplicate key, on lines 2 and 3"),
        ("events:\n- at: 1\n- gps: restore", "plan.yaml:3: events.1: missing key `at`; give a number"),
        ("events: [{att: 1}]", "did you mean `at`?"),
        ("mode: fsat", 'expected one of fast, slow, found "fsat"; did you mean `fast`?'),
        ("level: true", "expected a whole number or a list"),
        ("level: 1.5", "expected a whole number or a list"),
        ("level:", "found no value"),
        ("noise: {sigma: 0}", "noise.sigma: 0 is out of range; it must be more than 0"),
        ("noise: {bias: .nan}", "not a finite number"),
        ("noise: {bias: NaN}", "not a finite number"),
        ("noise: {bias: 1e999}", "not a finite number"),
        ("noise:\n  bias: 1,5", "decimal comma, write 1.5"),
        ("noise: {bias: 1,5}", "decimal comma"),
        ("noise: {bias: 0,05}", "decimal comma"),
        ("weights: [1,5, 2,5]", "decimal comma"),
        ("noise: {bias: 20 cm}", "without a unit"),
        ("noise: {bias:1}", "space after the colon"),
        ("arena:\n  x: [2, 1]", "plan.yaml:1: arena: give each of x and y as [lowest, highest]"),
        ("arena: {x: [1.0]}", "arena.x: expected 2 values, found 1"),
        ("noise:\n\tbias: 1", "plan.yaml:2: has a tab"),
        ("name: a\nweights: [1, 2\nmode: fast", "plan.yaml:2: a bracket or quote here is not closed"),
        ('name: "C:\\Users"', "use single quotes"),
        ("name: a\nmode: \x07", "plan.yaml:2: has a character"),
        ("noise: *absent", "&absent"),
        ("noise: &loop {bias: *loop}", "&loop"),
        ("name: a\n---\nname: b", "plan.yaml:2: a second document"),
        ("version: 2\nfuture: 1", "plan.yaml:1: version: 2 is newer than this release reads"),
        ("- 1", "found a list"),
    ],
)
def test_a_mistake_is_reported_once_with_its_place_and_fix(text, message):
    (error,) = errors(text)
    assert message in error


def test_all_mistakes_come_at_once_in_the_order_of_the_file():
    found = errors("mode: x\nnoise: {sigm: 1, bias: b}\nmode: fast\nevents:\n- {}\narena: {y: [1, 0]}")
    assert [int(error.split(":")[1]) for error in found] == [1, 2, 2, 3, 5, 6]


def test_rules_across_sections_join_the_list_at_the_nearest_line():
    def check(value):
        yield ("events", 1, "gps"), f"too late at {value.events[1].at}"

    assert errors("nme: a\nevents:\n- at: 1\n- at: 9", check=check)[1:] == [
        "plan.yaml:4: events.1.gps: too late at 9.0"
    ]


def test_merge_keys_yield_to_own_keys_and_to_earlier_blocks():
    cars = plan(
        "cars:\n a: &a {sigma: 2}\n b: &b {sigma: 3, bias: 1}\n c: {<<: [*a, *b]}\n d: {sigma: 5, <<: *b}"
    ).cars
    assert (cars["c"], cars["d"]) == (Noise(sigma=2, bias=1), Noise(sigma=5, bias=1))


def test_overrides_reach_any_key_and_leave_aliases_alone():
    text = "Noise: &n {sigma: 2}\ncars: {a: *n}\nprices: {1: 5}\nevents: [{at: 1, gps: restore}]"
    assert plan(text, "noise.sigma=3", "prices.1=6", "events.0.gps.bias=1", "arena.x=[0, 1]") == Plan(
        noise=Noise(sigma=3),
        cars={"a": Noise(sigma=2)},
        prices={1: 6.0},
        events=[Event(at=1, gps=Noise(bias=1))],
        arena=Arena(x=(0, 1)),
    )


@pytest.mark.parametrize(
    "override", ["mode=x", "nois.sigma=1", "events.3.at=1", "a..b=1", "level=[1", "arena.x=[1, 0]"]
)
def test_a_bad_override_names_the_flag(override):
    (error,) = errors("events: []", override)
    assert error.startswith(f"--set {override.split('=')[0]}: ")


def test_a_newer_inventory_asks_for_an_upgrade():
    with pytest.raises(InputError, match="upgrade"):
        parse_document("version: 9", "inventory.yaml").convert(Inventory)


def test_opencv_files_are_plain_data():
    text = "%YAML:1.0\n---\nK: !!opencv-matrix\n   rows: 1\n   data: [ 5.3e+02, 0.,\n       1. ]\n"
    assert parse_document(text, "k.yml").data == {"K": {"rows": 1, "data": [530.0, 0.0, 1.0]}}


def test_other_peoples_camera_files_parse(data):
    files = list((data / "camera_files").glob("*.y*ml"))
    assert files
    for path in files:
        assert any(isinstance(value, dict) and value["rows"] for value in read_document(path).data.values())


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}1]\n" for n in range(30)),
        "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000)),
        "[" * 100_000,
        "#" * 1_000_001,
    ],
    ids=["aliases", "nested aliases", "nesting", "size"],
)
def test_limits_are_stated_when_passed(tmp_path, text):
    (tmp_path / "big.yaml").write_text(text)
    with pytest.raises(InputError, match=r"big\.yaml.* the limit of \d"):
        read_document(tmp_path / "big.yaml")


def test_an_empty_file_is_not_taken_for_the_defaults(tmp_path):
    (tmp_path / "a.yaml").write_text("# nothing\n")
    with pytest.raises(InputError, match="is empty"):
        read_document(tmp_path / "a.yaml")


words = st.text("a1 :#\"'\\\n\té차🚗", max_size=6)
numbers = st.floats(allow_nan=False, allow_infinity=False)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | numbers | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=60)
@given(values, st.sampled_from([None, 2, "\t"]))
def test_json_reads_as_json_does(value, indent):
    assert parse_document(json.dumps([value], indent=indent), "a.json").data == [value]


@settings(max_examples=40)
@given(st.builds(Plan, prices=st.just({3: 1.5}), level=st.integers() | st.lists(numbers), name=words))
def test_what_msgspec_writes_comes_back(value):
    assert plan(msgspec.json.encode(value).decode()) == value


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(
            [*"\n\t []{},'\"#?|>%!\\1", ": ", "- ", "&a ", "*a", "<<", "noise", "events", "at", "---"]
        )
    )
)
def test_any_text_converts_or_names_a_line(pieces):
    try:
        assert isinstance(plan("".join(pieces)), Plan)
    except InputError as error:
        assert re.match(r"plan\.yaml:\d+: ", str(error))
