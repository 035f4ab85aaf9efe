"""Problems with known answers, on which the sampler is told nothing but a tolerance.

`make truth` runs them all, and `make truth ARGS=--help` lists the options. Only public names of the
package are used, so an earlier release can be measured by putting its tree on `PYTHONPATH`.
"""
