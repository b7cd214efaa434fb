"""The parameters that a user may give each solver: those that steer, limit or log its search.

All others are refused. A list of harmful ones could never be complete, since solvers have hundreds
that scale, cut off or relax the objective, and each release adds more.
"""

import re
from fnmatch import fnmatchcase

# Case and underscores do not count, and * is any text. A name may be cut short after its "!".
_ALLOWED = {
    "gurobi": """
        NodeLimit SolutionLimit IterationLimit BarIterLimit WorkLimit MemLimit SoftMemLimit
        BestObjStop BestBdStop ThreadLimit NodefileDir NodefileStart
        MIPFocus NumericFocus IntegralityFocus Seed BranchDir VarBranch Symmetry Disconnected
        ConcurrentMIP ConcurrentMethod Method NodeMethod MIQCPMethod NonConvex DegenMoves OBBT
        SimplexPricing NormAdjust Quad ScaleFlag Sifting SiftMethod LPWarmStart
        BarCorrectors BarHomogeneous BarOrder
        Heuristics RINS NLPHeur NoRelHeur* ImproveStart* MinRelNodes PumpPasses ZeroObjNodes
        SubMIPNodes PartitionPlace StartNodeLimit StartTimeLimit StartWorkLimit
        *Cuts CutPasses CutAggPasses GomoryPasses
        Presolve PrePasses PreCrush PreDepRow PreDual PreMIQCPForm PreQLinearize PreSparsify
        Aggregate AggFill DualReductions
        OutputFlag LogFile LogToConsole DisplayInterval ResultFile SolFiles
        CS* Cloud* WLS* ComputeServer Server* TokenServer TSPort LicenseID UserName
    """,
    "highs": """
        mip_max_nodes mip_max_stall_nodes mip_max_start_nodes mip_max_leaves
        mip_max_improving_sols objective_target
        presolve mip_root_presolve_only mip_lifting_for_probing parallel random_seed
        mip_detect_symmetry mip_allow_restart mip_allow_cut_separation_at_nodes
        mip_heuristic_* mip_lp_age_limit mip_pool_age_limit mip_pool_soft_limit
        mip_pscost_minreliable mip_min_cliquetable_entries_for_parallelism
        mip_lp_solver mip_ipm_solver simplex_*strategy simplex_update_limit simplex_max_concurrency
        output_flag log_to_console log_file log_dev_level mip_report_level mip_min_logging_interval
        write_* solution_file mip_improving_solution_save mip_improving_solution_file
    """,
    "scip": """
        limits/nodes limits/totalnodes limits/stallnodes limits/solutions limits/bestsol
        limits/restarts limits/autorestartnodes limits/memory limits/primal limits/dual
        branching/* nodeselection/* heuristics/* randomization/* nlp/disable conflict/enable
        presolving/maxrestarts presolving/*maxrounds presolving/*/priority
        propagating/*/freq propagating/*/maxprerounds propagating/maxrounds*
        separating/*/freq separating/*/priority separating/*maxrounds* separating/*/maxsepacuts*
        separating/maxcuts* separating/maxstallrounds* separating/poolfreq
        constraints/*/sepafreq constraints/*/propfreq constraints/*/maxprerounds
        lp/initalgorithm lp/resolvealgorithm lp/pricing lp/scaling lp/presolving lp/solvefreq
        misc/usesymmetry misc/allowstrongdualreds misc/allowweakdualreds
        display/* table/* visual/* timing/clocktype
    """,
    "cplex": """
        mip_limits_* dettimelimit workmem workdir
        mip_strategy_* mip_cuts_* mip_polishafter_* mip_submip_* mip_ordertype emphasis_*
        preprocessing_* advance lpmethod qpmethod parallel randomseed read_scale
        simplex_crash simplex_dgradient simplex_pgradient simplex_pricing simplex_refactor
        mip_display mip_interval simplex_display barrier_display paramdisplay output_clonelog
    """,
    # Not the choice of algorithm: with defaultalg=3, Xpress 9.9 loses the optimum of some models.
    "xpress": """
        maxnode maxmipsol maxstalltime soltimelimit worklimit maxmemorysoft maxmemoryhard
        treememorylimit heur* feasibilitypump feasibilityjump
        *cuts cutstrategy cutdepth cutfreq cutfactor cutselect treecutselect autocutting
        varselection nodeselection backtrack backtracktie breadthfirst localchoice branchchoice
        sbbest sbeffort sbestimate sbiterlimit sbselect miprestart symmetry symselect
        numericalemphasis randomseed deterministic outputlog miplog lplog
    """,
    "mosek": " ".join(
        prefix + name
        for prefix in ("iparam.", "MSK_IPAR_")
        for name in """
            mio_max_num_* mio_cut_* mio_heuristic_level mio_feaspump_level mio_probing_level
            mio_node_selection mio_branch_dir mio_root_optimizer mio_node_optimizer mio_seed
            mio_symmetry_level mio_numerical_emphasis_level presolve_use log log_mio*
        """.split()  # noqa: SIM905
    ),
    # Not logLevel: above 1, the searches inside its heuristics print bounds that look like its own.
    "cbc": """
        maxN!odes maxSo!lutions strat!egy node!Strategy strong!Branching trust!PseudoCosts
        randomS!eed randomC!bcSeed presolve preprocess scal!ing perturb!ation dualP!ivot
        primalP!ivot cuts!OnOff cutD!epth passC!uts passT!reeCuts clique!Cuts flow!CoverCuts
        gomory!Cuts knapsack!Cuts mixed!IntegerRoundingCuts probing!Cuts
        reduce!AndSplitCuts residual!CapacityCuts two!MirCuts zero!HalfCuts
        heur!isticsOnOff feas!ibilityPump passF!easibilityPump greedy!Heuristic naive!Heuristics
        round!ingHeuristic combine!Solutions proximity!Search Rens Rins Dins DivingS!ome
        DivingC!oefficient DivingF!ractional DivingG!uided DivingL!ineSearch DivingP!seudoCost
        DivingV!ectorLength
    """,
    "glpk": """
        first last mostf drtom pcost dfs bfs bestp bestb fpump cuts gomory mir cover clique
        intopt nointopt presol nopresol binarize scale noscale seed memlim log
        simplex primal dual std adv bib steep nosteep relax norelax flip
    """,
}


def plain(name: str) -> str:
    """A name without what differs between its spellings."""
    return name.lower().replace("_", "")


def is_allowed(solver: str, name: str) -> bool:
    if not re.fullmatch(r"[\w./-]+", name, re.ASCII):  # Gurobi, for one, expands wildcards
        return False
    name = plain(name)
    for entry in plain(_ALLOWED[solver]).split():
        start, _, rest = entry.partition("!")
        if fnmatchcase(name, start) or (name.startswith(start) and (start + rest).startswith(name)):
            return True
    return False


def is_one_word(value: object) -> bool:
    """Whether a program's command line would take this as a value, and not as a further option."""
    return bool(re.fullmatch(r"(-\d[\d.eE+-]*|\w[\w.+/:\\-]*|[./][\w./-]+)?", str(value)))
