"""The names of each release, which users' files abbreviate and their plug-ins avoid.

A built-in name never takes an abbreviation from one of an earlier release, and unless it is of the
first, it gives way to a user's alias or plug-in. So a new command or keyword needs no entry.
"""

_COMMANDS = """
    accum adjust alias anal auto batch bfgs catalog clear compare confidence congra contour
    covariance data delete demargin derive dfp discard echo errorlevel expert failures fast fit fix
    fixall fullback fullprint function general godfather gradcheck graddis graph halfprint help
    hessian hideout history hybrid iaf index init inspect introduce janal jnumer lastback lbfgs
    ldemargin leve limits list lmargin load loosall loose macro macros margin medit memo mixed mload
    modedis model msave multistart name newton noback noname noprint notarget numer panel paneloff
    panelon pick plot plugin point program psgraph quad quadra quit random rdemargin reload report
    reset restore return reveal rewind rmargin roll rookie runmcl runs save shortdis simplex sos
    source step stepall stepdis stop target termdis tie title tolmin trust unalias undo unmacro
    untie valdis workers
"""
COMMANDS = frozenset(_COMMANDS.split())

_KEYWORDS = {
    "accum": "points noc target seed",
    "auto": "noc ftol xtol print cancel iter target time explore",
    "bfgs": "noc ftol gerror useg useh print cancel iter target time xtol gtol rescale "
    "wolfe rho sigma",
    "compare": "noc time",
    "confidence": "level profile",
    "congra": "noc ftol formula useg print cancel iter target time xtol gtol wolfe rho sigma",
    "contour": "level points",
    "covariance": "others",
    "data": "sigma range exclude loss threshold shared columns separator decimal "
    "encoding sheet lines",
    "dfp": "noc ftol gerror useg useh print cancel iter target time xtol gtol rescale "
    "wolfe rho sigma",
    "fit": "search seed",
    "gradcheck": "tol",
    "graph": "from to yfrom yto points scale move",
    "hessian": "do use",
    "hybrid": "noc ftol xtol gtol scaling radius print cancel iter target time",
    "lbfgs": "noc ftol gerror useg pairs print cancel iter target time xtol gtol wolfe rho sigma",
    "leve": "noc ftol xtol gtol scaling radius print cancel iter target time",
    "multistart": "starts seed local by radius noc iter target time print cancel",
    "newton": "noc ftol xtol radius print cancel iter target time",
    "plot": "level",
    "program": "read template input output after timeout copy n m",
    "psgraph": "from to yfrom yto points scale move",
    "quadra": "noc ftol xtol print cancel iter target time",
    "random": "noc exclude factor cycle failures period print cancel iter target time seed "
    "tol ftol xtol batch",
    "roll": "noc tol factor failures print cancel iter target time ftol xtol",
    "simplex": "init itol icalls ftol noc print cancel iter target time xtol alpha beta gamma",
    "tolmin": "noc ftol gerror useg useh print cancel iter target time xtol gtol rescale "
    "wolfe rho sigma",
    "trust": "noc ftol gerror useg useh print cancel iter target time xtol gtol rescale "
    "scale radius",
}
KEYWORDS = {command: frozenset(words.split()) for command, words in _KEYWORDS.items()}


_LATER_COMMANDS = """
    bootstrap bound calc cd cmaes constrain define free global models posterior prior pwd redo sqp
    unconstrain
"""
LATER_COMMANDS = frozenset(_LATER_COMMANDS.split())
"""Those that the second release added, as are the keywords below."""

_LATER_KEYWORDS = {
    "bootstrap": "level seed corner resample",
    "cmaes": "noc population restarts trend seed ftol xtol iter target time print cancel",
    "data": "block times parameters where by sigma_x data_covariance weights trials extended bins",
    "global": "noc time target seed iter print cancel",
    "plot": "logx logy components panels title xlabel ylabel size view",
    "posterior": "level seed corner",
    "report": "table curve residuals",
    "sqp": "noc ftol violation print cancel iter target time",
}
LATER_KEYWORDS = {command: frozenset(words.split()) for command, words in _LATER_KEYWORDS.items()}
