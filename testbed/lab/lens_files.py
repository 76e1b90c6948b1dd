"""Reading a lens from the files of ROS, OpenCV and Kalibr."""

import math
import re
from pathlib import Path
from typing import Any, Literal, NoReturn
from xml.parsers import expat

from msgspec import Struct, defstruct

from testbed.errors import InputError
from testbed.files import Document, read_document, read_text
from testbed.files.document import MAX_DOCUMENT_BYTES
from testbed.files.tree import MAX_DEPTH, Node, scalar
from testbed.lab.lens_model import Intrinsics
from testbed.schema.inventory import Count

FISHEYE = re.compile(
    r"fish.?eye|kannala|equidistant|omni|double.?sphere|scaramuzza|(^|[-_ ])(equi|kb\d|fov|mei|ds|e?ucm)$"
)
COLOUR = re.compile("colou?r|rgb")  # in a topic
NOT_COLOUR = re.compile(r"(^|[/_])(infra(red)?|ir|depth)\d?/")
MOST_SKEW = 0.005  # of fx; leaving that out moves a pixel by about one
NO = ("none", "0", "0.0", "false", "no", "off")
NO_FISHEYE = "The lab works with pinhole lenses only: use a camera with one, and calibrate it as one."


class _Matrix(Struct):
    data: list[float]


class _CameraInfo(Struct):
    """The keys that ROS `camera_info` and OpenCV's calibration samples share. Others are ignored."""

    image_width: Count
    image_height: Count
    camera_matrix: _Matrix
    distortion_coefficients: _Matrix
    distortion_model: Literal["plumb_bob", "rational_polynomial"] = "plumb_bob"
    version: Literal[1, 2] = 1

    def __post_init__(self) -> None:
        _check(self.camera_matrix.data, self.distortion_coefficients.data)


class _Interactive(Struct, rename={"size": "cameraResolution", "matrix": "cameraMatrix"}):
    """What `opencv_interactive-calibration` writes."""

    size: tuple[Count, Count]
    matrix: _Matrix
    dist_coeffs: _Matrix

    def __post_init__(self) -> None:
        _check(self.matrix.data, self.dist_coeffs.data, "cameraMatrix", "dist_coeffs")


class _Kalibr(Struct):
    """One camera of a camchain."""

    camera_model: Literal["pinhole"]
    intrinsics: tuple[float, float, float, float]
    resolution: tuple[Count, Count]
    distortion_model: Literal["radtan", "none"]
    distortion_coeffs: list[float] = []

    def __post_init__(self) -> None:
        fx, fy, cx, cy = self.intrinsics
        _check([fx, 0, cx, 0, fy, cy, 0, 0, 1], self.distortion_coeffs, "intrinsics", "distortion_coeffs")
        if self.distortion_model == "radtan" and not self.distortion_coeffs:
            raise ValueError("radtan needs its `distortion_coeffs`; give them, or `distortion_model: none`")


def _check(
    K: list[float], D: list[float], matrix: str = "camera_matrix", terms: str = "distortion_coefficients"
) -> None:
    if not all(map(math.isfinite, K + D)):
        raise ValueError(f"`{matrix}` and `{terms}` must hold finite numbers")
    if len(K) != 9 or min(K[0], K[4]) <= 0:
        raise ValueError(f"`{matrix}` must be a camera's, with fx and fy above 0")
    if K[6] or K[7]:
        raise ValueError(f"`{matrix}` must be [fx, 0, cx, 0, fy, cy, 0, 0, 1], row by row; is it transposed?")
    if abs(K[1]) > MOST_SKEW * K[0]:
        raise ValueError(f"`{matrix}` has a skew of {K[1]:g}, which no camera has; calibrate it with none")
    if len(D) not in (0, 4, 5, 8, 12, 14):
        raise ValueError(f"`{terms}` must hold 4, 5, 8, 12 or 14 numbers, not {len(D)}")


def read_intrinsics(path: str | Path) -> Intrinsics:
    """Read a ROS `camera_info` file, an OpenCV FileStorage file in any of its formats, or a camchain."""
    text = read_text(path, MAX_DOCUMENT_BYTES)
    document = _parse_xml(text, Path(path)) if text.lstrip().startswith("<") else read_document(path)
    keys = _lower_keys(document.data)
    if "target_type" in keys:
        raise InputError(
            f"{path} describes a Kalibr target ({keys['target_type']}), not a camera: name the camchain file."
        )
    if chain := {key: _lower_keys(keys[key]) for key in keys if re.fullmatch(r"cam\d+", key)}:
        name = _colour_camera(chain, path)
        _refuse_fisheye(chain[name], path)
        camera: _Kalibr = getattr(document.convert(defstruct("Camchain", [(name, _Kalibr)])), name)
        distortion = camera.distortion_coeffs if camera.distortion_model == "radtan" else ()
        return Intrinsics(*camera.resolution, *camera.intrinsics, tuple(distortion))
    _refuse_fisheye(keys, path)
    if "cameraresolution" in keys:
        tool = document.convert(_Interactive)
        size, K, D = tool.size, tool.matrix, tool.dist_coeffs
    else:
        info = document.convert(_CameraInfo)
        size, K, D = (info.image_width, info.image_height), info.camera_matrix, info.distortion_coefficients
    fx, _, cx, _, fy, cy, *_ = K.data
    return Intrinsics(*size, fx, fy, cx, cy, tuple(D.data))


def _lower_keys(section: Any) -> dict[str, Any]:
    entries = section.items() if isinstance(section, dict) else ()
    return {re.sub(r"[- ]", "_", str(key).lower()): value for key, value in entries}


def _colour_camera(chain: dict[str, dict[str, Any]], path: str | Path) -> str:
    """The only camera of a camchain, or the only one whose topic says that it has colour."""
    topics = {name: str(camera.get("rostopic", "no topic")) for name, camera in chain.items()}
    fitting = [name for name in chain if len(chain) == 1 or COLOUR.search(topics[name].lower())]
    if len(fitting) != 1:
        listed = ", ".join(f"{name} ({topic})" for name, topic in topics.items())
        raise InputError(f"{path} holds several cameras: {listed}. Name a copy with only the colour camera.")
    topic = topics[fitting[0]]
    if NOT_COLOUR.search(topic.lower()) and not COLOUR.search(topic.lower()):
        raise InputError(f"{path} is for {topic}, not a colour camera: calibrate the colour stream.")
    return fitting[0]


def _refuse_fisheye(keys: dict[str, Any], path: str | Path) -> None:
    said = [
        key
        for key, value in keys.items()
        if (re.search("fish_?eye|^xi$", key) and str(value).lower() not in NO)  # xi is Mei's mirror
        or (re.search("(model|type)(_name)?$", key) and FISHEYE.search(str(value).lower()))
    ]
    if said:
        raise InputError(f"{path} describes a fisheye lens (`{said[0]}: {keys[said[0]]}`). {NO_FISHEYE}")


def _parse_xml(text: str, path: Path) -> Document:
    """OpenCV's XML as the document that its YAML would be."""
    parser = expat.ParserCreate()
    open_elements: list[tuple[int, dict[str, Node], list[str]]] = [(0, {}, [])]

    def refuse(reason: str) -> NoReturn:
        raise InputError(f"{path}:{parser.CurrentLineNumber}: {reason}; name a file that OpenCV wrote.")

    def start(name: str, _: object) -> None:
        if len(open_elements) > MAX_DEPTH or (len(open_elements) == 1 and name != "opencv_storage"):
            refuse(f"<{name}> does not belong here")
        open_elements.append((parser.CurrentLineNumber, {}, []))

    def end(name: str) -> None:
        line, children, pieces = open_elements.pop()
        words = [Node(scalar(w.strip('"')), str(path), line, w.strip('"')) for w in "".join(pieces).split()]
        if name in open_elements[-1][1] and name != "_":  # the items of a sequence are all called that
            refuse(f"<{name}> is given twice")
        alone = len(words) == 1 and name != "data" and not children
        open_elements[-1][1][name] = words[0] if alone else Node(children or words, str(path), line)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: open_elements[-1][2].append(piece)
    parser.StartDoctypeDeclHandler = lambda *_: refuse("it declares a document type")
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        refuse(f"this is not well-formed XML ({expat.ErrorString(error.code)})")
    return Document(path, open_elements[0][1]["opencv_storage"], [])
