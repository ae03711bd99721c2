from objectives.base import Objective
