"""Former names, until their users have moved to `methods.registry`."""

from typing import Any

from gtfhsr.methods.bgs.settings import BgsSettings, PaperSettings
from gtfhsr.methods.guided.method import GuidedSettings
from gtfhsr.methods.registry import find_method

Settings = Any

METHODS: dict[str, type] = {"bgs": BgsSettings, "paper": PaperSettings, "guided": GuidedSettings}


def method_name(settings: Settings) -> str:
    return find_method(settings=settings).name
