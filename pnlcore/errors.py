"""The error that every refusal raises."""


class InputError(ValueError):
    """The audio, params or calibration cannot be used. `code` is stable; `detail` names the cause and what to try."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail
