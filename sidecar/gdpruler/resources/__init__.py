"""Resources: the models of the seven kinds, and how manifests become one checked bundle.

`models` is the source of the CRDs, `validation` holds the checks that files and the operator share, and
`loading` reads a folder of manifests. It may use only `errors` and `limits`, so callers pass in the check of
a rule. Its only I/O is reading files.
"""
