"""PRISM's parameter files and FITS output.

A `.par` file is a job in published transfer. Its values may be arithmetic, such as `10.**-8.2` or `pi/6`.

    omegabar, or omegabar_min,     varpi_step and varpi_bins; must be even and centred
      omegabar_max, d_omegabar
    fracLOS, tau0 or taures        tau_points; must be even
    thetas, or else theta          theta; thetas are in `units` (by default degrees), and theta in radians
    taufs or betas                 tau_f
    cloud                          rays
    W                              doppler_width
    k                              B = k · varpi_step / 740.48; if it is None, fill it in or add --set sweep.B=1
    phi, in radians                phi
    etapm                          (eta_plus, eta_minus); one number sets both
    alphapm                        (alpha_plus, alpha_minus), likewise
    iquv0, iquvF                   seed, counter_seed
    far_coeff                      faraday_coefficient
    ftol                           tolerance, kept within 1e-12 to 6e-10
    n                              terms, which the march does not need
    endfill                        must be zero
    theta_precision                angles are solved as written, with a warning if PRISM would round one

outpath, outpaths, resume, verbose, filename, trend, lastdelta and maxiter are accepted and ignored.

An import reads the parameters from the FITS headers, and makes the smallest grid that holds every file. PRISM's files
of exit Stokes parameters are passed over, with a note.

An export writes `theta30/FaradayOut_tauf6.0.fits` and so on, with a folder for each chain if there are several, and a
`sweep.par` whose `outpaths` lead PRISM's readers to them. Extensions 1 to 3 are δ⁻, δ⁰ and δ⁺. In both directions `ne`
and `P0` are per m³, and `AF0` is in Hz.
"""
