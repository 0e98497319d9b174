"""The former name of `vocabulary`."""

from ensf_lr.geometry.vocabulary import *  # noqa: F403
