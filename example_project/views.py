"""A page that sends a mail and switches the stand-in providers."""

from django import forms
from django.core.mail import send_mail
from django.http import Http404
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from django_failover_mail import send_options
from django_failover_mail.errors import FailoverMailError
from django_failover_mail.models import Message

from .standins import STAND_INS


class MailForm(forms.Form):
    to = forms.EmailField(initial="ann@example.com")
    subject = forms.CharField(initial="Hello")
    body = forms.CharField(initial="Sent with send_mail().", widget=forms.Textarea({"rows": 2}))
    key = forms.CharField(label="Idempotency key (optional)", required=False, max_length=255)


def home(request):
    form = MailForm(request.POST or None, label_suffix="")
    if form.is_valid():
        data = form.cleaned_data
        try:
            with send_options(idempotency_key=data["key"] or None):
                send_mail(data["subject"], data["body"], None, [data["to"]])
        except FailoverMailError as error:
            form.add_error(None, str(error))
        else:
            return redirect("home")
    return render(request, "home.html", {"form": form, **_state()})


def outbox(request):
    return render(request, "outbox.html", _state())


@require_POST
def switch(request, name):
    if name not in STAND_INS:
        raise Http404
    STAND_INS[name].switch(up="up" in request.POST)
    return redirect("home")


def _state():
    latest = Message.objects.without_bodies().prefetch_related("attempts").order_by("-pk")
    return {"stand_ins": STAND_INS.values(), "mails": latest[:10]}
