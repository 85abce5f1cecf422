# shellcheck shell=bash
# Completion for bash. The commands and their options are read from `mcring help`.

_mcring_commands() {
    "$1" help | sed -n 's/^  mcring \([a-z][a-z-]*\)  .*/\1/p'
}

# Prints the options of the command $2, or those for serving if that is no command.
_mcring_options() {
    { "$1" help "$2" 2>/dev/null || "$1" help; } | grep -oE -- '(^| |\[)--?[a-z][a-z-]*' | tr -d ' ['
    echo --help
}

_mcring() {
    local program=$1 word=$2 previous=$3 command=${COMP_WORDS[1]} words
    case $previous in
    --wait) words=settled ;;
    --log-format) words='text json' ;;
    --threads) words=auto ;;
    help) words=$(_mcring_commands "$program") ;;
    fleet) words='status force pause resume' ;;
    *)
        if [[ $word == -* ]]; then
            [[ $command != -* ]] || command=
            words=$(_mcring_options "$program" "$command")
        elif ((COMP_CWORD == 1)); then
            words=$(_mcring_commands "$program")
        fi
        ;;
    esac
    # With no words, bash goes on to complete file names.
    mapfile -t COMPREPLY < <(compgen -W "${words-}" -- "$word" | sort -u)
}

complete -o default -F _mcring mcring
