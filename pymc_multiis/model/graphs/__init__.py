"""The fast path: from the PyTensor graphs of a model to NumPy arithmetic over many draws.

PyMC describes each log density as a graph of operations on one draw. A graph passes through:

    extract      takes one graph for each term out of the model
    prepare      simplifies and stabilises the graphs, with the help of
      gaussian   multivariate normal and t densities that share a factorisation
      scalars    scalar factors moved out of matrices
      ordinary/  the sum over rows without the branches that an ordinary draw does not take
    total        sums the terms, and differentiates the sum
    program      runs the graph on chunks of draws, for many points
    kernels      supplies the NumPy function of each operation, with
      moves      those that only move elements about

What PyMC's density leaves out:

    normalisers  normalising constants, known or unknown
    faults       densities that PyMC 5 computes wrongly
    lkj          the constant of the LKJ density
    supports     whether a transform cuts a prior, or a prior has an atom, found with
      probing    values tried on one variable
    parents      whether one prior allows values that another refuses
    bounds       the edges of the support, as saved results describe them

Tools:

    roles        whether a node depends on the draw, the point or both
    signature    whether two graphs differ only in their numbers
    rewriting    copying, simplifying and evaluating graphs
    variables    making and inspecting single variables
    ops          the classes of operations, across releases of PyTensor
"""
