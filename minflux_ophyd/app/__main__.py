from minflux_ophyd.app._cli import main

main()
