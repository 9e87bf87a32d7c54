"""The prediction and speed tables, beside the peers, in one run."""

import warnings

from benchmarks import prediction, speed
from benchmarks.common import parser

arguments = parser(__doc__).parse_args()
prediction.main(arguments)
with warnings.catch_warnings(action="ignore"):
    speed.main(arguments)
