"""One headless LibreOffice with a profile of its own."""

import hashlib
import importlib
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

# The bridge has no type stubs, and makes its objects at run time.
uno: Any = importlib.import_module("uno")
Uno = Any

EXPORT_FILTERS = {
    ".docx": "MS Word 2007 XML",
    ".xlsx": "Calc MS Excel 2007 XML",
    ".pptx": "Impress MS PowerPoint 2007 XML",
    ".odt": "writer8",
    ".ods": "calc8",
    ".odp": "impress8",
}


class Unreadable(Exception):
    """LibreOffice refuses the file."""


def struct(name: str, **fields: object) -> Uno:
    return uno.createUnoStruct(f"com.sun.star.{name}", **fields)


def options(**values: object) -> tuple[Uno, ...]:
    return tuple(struct("beans.PropertyValue", Name=name, Value=value) for name, value in values.items())


def indexed(container: Uno) -> list[Uno]:
    return [container.getByIndex(index) for index in range(container.getCount())]


def fingerprint(graphic: Uno) -> str:
    """Names an image by its pixels, whatever its file is called."""
    return hashlib.sha256(graphic.getDIB().value).hexdigest()[:8] if graphic else "missing"


class LibreOffice:
    def __init__(self, context: Uno, scratch: Path) -> None:
        self.desktop = context.ServiceManager.createInstance("com.sun.star.frame.Desktop")
        self.graphics = context.ServiceManager.createInstance("com.sun.star.graphic.GraphicProvider")
        self.scratch = scratch

    @contextmanager
    def opened(self, url: str) -> Iterator[Uno]:
        document = self.desktop.loadComponentFromURL(url, "_blank", 0, options(Hidden=True))
        if document is None:
            raise Unreadable(url)
        try:
            yield document
        finally:
            document.close(True)

    def save(self, document: Uno, path: Path, password: str | None = None) -> None:
        settings = options(FilterName=EXPORT_FILTERS[path.suffix])
        if password and path.suffix.startswith(".od"):
            settings += options(Password=password)
        elif password:
            # The filters for Microsoft's formats ignore `Password`.
            secrets = {"OOXPassword": password, "CryptoType": "Standard"}
            values = tuple(struct("beans.NamedValue", Name=name, Value=value) for name, value in secrets.items())
            settings += options(EncryptionData=uno.Any("[]com.sun.star.beans.NamedValue", values))
        document.storeToURL(path.as_uri(), settings)

    def graphic(self, png: bytes) -> Uno:
        path = self.scratch / f"{hashlib.sha256(png).hexdigest()}.png"
        path.write_bytes(png)
        return self.graphics.queryGraphic(options(URL=path.as_uri()))

    def close(self) -> None:
        # The bridge may break before the answer arrives.
        with suppress(uno.getClass("com.sun.star.uno.RuntimeException")):
            self.desktop.terminate()


def wait_for(pipe: str, process: "subprocess.Popen[bytes]") -> Uno:
    resolver = uno.getComponentContext().ServiceManager.createInstance("com.sun.star.bridge.UnoUrlResolver")
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(uno.getClass("com.sun.star.connection.NoConnectException")):
            return resolver.resolve(f"uno:{pipe}StarOffice.ComponentContext")
        time.sleep(0.2)
    raise RuntimeError("soffice never answered on its pipe")


@contextmanager
def running() -> Iterator[LibreOffice]:
    with tempfile.TemporaryDirectory(prefix="stashfs-office-") as folder:
        scratch = Path(folder)
        pipe = f"pipe,name={scratch.name};urp;"
        profile = (scratch / "profile").as_uri()
        command = ["soffice", f"-env:UserInstallation={profile}", f"--accept={pipe}", "--headless", "--nologo"]
        environment = os.environ | {"LC_ALL": "C.UTF-8", "TMPDIR": folder}
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, start_new_session=True)
        try:
            with closing(LibreOffice(wait_for(pipe, process), scratch)) as office:
                yield office
        finally:
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
