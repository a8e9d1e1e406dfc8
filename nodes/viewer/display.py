"""What one browser shows. Each has its own choice of model, and is sent only the layers that changed."""

import html
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import viser
from viser.transforms import SO3

from covimap.nodes.viewer import drawing
from covimap.nodes.viewer.drawing import COLOURS, Framing, Layer
from covimap.nodes.viewer.options import ViewerOptions
from covimap.nodes.viewer.source import Snapshot, Source
from covimap.protocol.snapshot import Reconstruction

_LARGEST = "largest"
_UNSEEN_SHARE = 1e-4  # of the model's radius: a smaller move is not worth sending
_REFRAME_GROWTH = 1.5
_POINT_SIZE = 0.001  # of the radius, for each step of the slider
_FOV = np.radians(50)
_LOOK_FROM = np.array([0.0, -0.75, 0.66])


def _paragraph(markup: str) -> str:
    return f'<p style="margin: 0 0 .6em; padding: 0 .75em; font-size: .85em; overflow-wrap: anywhere">{markup}</p>'


class Display:
    """`update` runs in the viewer's loop and the callbacks in viser's threads, so all of them take one lock."""

    def __init__(self, client: viser.ClientHandle, source: Source, options: ViewerOptions) -> None:
        self._client, self._source, self._options = client, source, options
        self._lock = threading.Lock()
        self._snapshot: Snapshot | None = None
        self._model: Reconstruction | None = None
        self._framing: Framing | None = None
        self._framed = (-1, 0)  # the model, and its number of images then
        self._eye: np.ndarray | None = None  # where the last framing put the camera
        self._layers: dict[str, tuple[Layer, Any]] = {}
        self._selected: int | None = None
        self._selection: list[Any] = []

        gui = client.gui
        self._root = client.scene.add_frame("/map", show_axes=False)
        self._counts = gui.add_html("")
        self._choice = gui.add_dropdown("Model", [_LARGEST])
        self._size = gui.add_slider("Point size", 1, 12, 1, 4)
        self._cameras = gui.add_checkbox("Cameras", True)
        recentre = gui.add_button("Frame the model")
        legend = (f'<span style="color: rgb{colour}">&#9632;</span>&nbsp;{kind}' for kind, colour in COLOURS.items())
        gui.add_html(_paragraph(" ".join(legend) + "<br>Click a camera to see its photo."))
        self._choice.on_update(self._callback(lambda _: self._draw()))
        self._size.on_update(self._callback(lambda _: self._style()))
        self._cameras.on_update(self._callback(lambda _: self._style()))
        recentre.on_click(self._callback(lambda _: self._draw(reframe=True)))
        client.scene.on_click()(self._callback(self._click))

    def _callback(self, act: Callable[[Any], None]) -> Callable[[Any], None]:
        def locked(event: Any) -> None:
            with self._lock:
                act(event)

        return locked

    def update(self, snapshot: Snapshot) -> None:
        with self._lock:
            if snapshot is not self._snapshot:
                self._snapshot = snapshot
                self._draw()

    def _draw(self, *, reframe: bool = False) -> None:
        if (snapshot := self._snapshot) is None:
            return
        choices = (_LARGEST, *(f"model {number}" for number in range(len(snapshot.models))))
        if choices != tuple(self._choice.options):
            self._choice.options = choices
        number = choices.index(self._choice.value) - 1 if self._choice.value in choices[1:] else 0
        model = self._model = snapshot.models[number] if snapshot.models else None
        self._count(snapshot, number)
        layers: dict[str, Layer] = {}
        if model is not None:
            framing = self._frame(model, reframe)
            layers = drawing.point_layers(model, self._options.max_points)
            layers |= drawing.camera_layers(model, snapshot.loops, framing.camera_size)
        self._send(layers)
        self._style()
        self._mark_selection()

    def _count(self, snapshot: Snapshot, number: int) -> None:
        status, model = snapshot.status, self._model
        lines = [f"<b>{status.registered:,} of {status.images:,} images registered</b>"]
        if model is None:
            lines.append("No model yet: add overlapping photos.")
        else:
            keyframes = sum(image.keyframe for image in model.images)
            lines.append(f"Models: {status.models}, loops closed: {status.loops_closed}")
            lines.append(f"Model {number}: {len(model.images):,} images, {keyframes:,} keyframes")
            lines.append(f"{len(model.xyz):,} points")
        self._counts.content = _paragraph("<br>".join(lines))

    def _frame(self, model: Reconstruction, asked: bool) -> Framing:
        """The view follows a growing model until the user moves it."""
        old, camera = self._framing, self._client.camera
        if old is not None and self._eye is not None and model.id == self._framed[0] and not asked:
            grown = len(model.images) >= _REFRAME_GROWTH * self._framed[1]
            if not grown or np.linalg.norm(camera.position - self._eye) > 0.01 * old.radius:
                return old
        new = self._framing = drawing.frame(model)
        self._framed, middle = (model.id, len(model.images)), new.upright @ new.middle
        self._eye = middle + _LOOK_FROM * 1.15 * new.radius / (np.tan(_FOV / 2) * min(1.0, camera.aspect))
        with self._client.atomic():
            self._root.wxyz = SO3.from_matrix(new.upright).wxyz
            camera.fov, camera.near, camera.far = _FOV, new.radius / 500, new.radius * 200
            camera.position, camera.look_at, camera.up_direction = self._eye, middle, np.array([0.0, 0.0, 1.0])
        return new

    def _send(self, layers: dict[str, Layer]) -> None:
        for name in self._layers.keys() - layers.keys():
            self._layers.pop(name)[1].remove()
        tolerance = _UNSEEN_SHARE * self._framing.radius if self._framing else 0.0
        for name, layer in layers.items():
            if name not in self._layers or not layer.looks_like(self._layers[name][0], tolerance):
                self._layers[name] = layer, self._add(f"/map/{name}", layer)

    def _add(self, name: str, layer: Layer) -> Any:
        """Replaces whatever has this name."""
        scene = self._client.scene
        if layer.colours is not None:
            return scene.add_point_cloud(
                name, layer.xyz, layer.colours, point_size=self._point_size(), precision="float32", point_shading="flat"
            )
        width = 1.2 if layer.kind in ("keyframes", "other cameras") else 2.5
        return scene.add_line_segments(
            name, layer.xyz, COLOURS[layer.kind], thickness=width, thickness_units="screen", visible=self._cameras.value
        )

    def _point_size(self) -> float:
        return self._size.value * _POINT_SIZE * (self._framing.radius if self._framing else 1.0)

    def _style(self) -> None:
        """viser sends only the properties that change."""
        for layer, handle in self._layers.values():
            if layer.colours is None:
                handle.visible = self._cameras.value
            else:
                handle.point_size = self._point_size()

    def _click(self, event: viser.SceneClickEvent) -> None:
        if self._model is None or self._framing is None or not self._cameras.value:
            return
        origin, direction = np.array([event.ray_origin, event.ray_direction]) @ self._framing.upright
        image = drawing.pick(self._model, origin, direction, self._framing.camera_size)
        self._deselect()
        if image is None or image.id is None or (pixels := self._source.photo(image.id)) is None:
            return
        gui, outline = self._client.gui, drawing.frusta([image], self._framing.camera_size)
        self._selected = image.id
        self._selection = [
            self._client.scene.add_line_segments(
                "/map/selected", outline, (255, 255, 255), thickness=3, thickness_units="screen"
            ),
            gui.add_html(
                _paragraph(f"<b>{html.escape(image.name)}</b><br>id {image.id}, {len(image.points):,} points")
            ),
            gui.add_image(pixels, format="jpeg"),
        ]

    def _mark_selection(self) -> None:
        """It moves with its camera, and goes when the image is removed."""
        if self._selected is None:
            return
        images = [image for image in self._model.images if image.id == self._selected] if self._model else []
        if images and self._framing:
            self._selection[0].points = drawing.frusta(images, self._framing.camera_size)
        else:
            self._deselect()

    def _deselect(self) -> None:
        self._selected = None
        while self._selection:
            self._selection.pop().remove()
