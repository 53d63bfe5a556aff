from dcv.cli import main

main()
