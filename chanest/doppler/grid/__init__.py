"""The engine on a resource grid, where the coefficients are the gains of candidate delays.

pilots, bundles, window   The pilot measurement model, its precoding bundles, and the pilots remembered
ports                     Pilots of its own for each port under a cover code
dictionary, aliases       The candidate delays and their solver, and the choice among a comb's aliases
band                      The fit to a first slot, and to each later one
steps, phase_noise        The transmitter's steps and phase noise, from the pilots and from the data
stream                    The memory of one stream, and its check against the newest slot alone
off_grid                  A few paths between the candidate delays
delay_spectra             A Doppler spectrum for each delay, on fast links
response, beams           From a fit to the frequency response at each antenna
soft_symbols              The response from soft data symbols as well as pilots
error_variance            The errors that the posterior variance overlooks
noise, residuals          Checks of the model against the pilots
self_check                The warnings that they lead to
"""
