from gridfas.cli import main

main()
