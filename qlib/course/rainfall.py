"""Where the case study finds its data, wherever its notebook is run.

The file holds Seattle's daily precipitation in millimetres, from 2012 to 2015. It was measured by
the US National Oceanic and Atmospheric Administration (NOAA) and is in the public domain. The two
columns come from ``seattle-weather.csv`` in the Python package ``vega_datasets`` 0.9.0, with the
dates rewritten as year-month-day.
"""

from pathlib import Path

SEATTLE_RAINFALL = Path(__file__).with_name("seattle_rainfall.csv")
