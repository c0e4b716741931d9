from kfstream.cli.app import main

main()
