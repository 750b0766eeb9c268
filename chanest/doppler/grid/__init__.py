"""The engine on a resource grid, where the coefficients are the gains of candidate delays.

pilots, bundles, window   The pilot measurement model, its precoding bundles, and the pilots remembered
delays, circle            The candidate delays, and the choice among a comb's aliases
survey, all_pilots        The fit to the combs among the pilots, and then to all of them
screen                    The delays worth fitting, for many irregular pilots
off_grid                  A few paths between the candidate delays
delay_spectra             A Doppler spectrum for each delay, on fast links
band, stream              The order of those steps, for one band and for one stream
response, beams           From a fit to the frequency response at each antenna
soft_symbols              The response from soft data symbols as well as pilots
error_variance            The errors that the posterior variance overlooks
noise, self_check         Checks of the model against the pilots
"""
