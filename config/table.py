"""The base of every table in a settings file."""

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """An unknown key is an error, and so is a number that is not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
